/* Choosing and sorting candidates, by one quicksort that leaves alone what was not asked for. */
#include "shortlist.h"

enum { FEW = 8 }; /* items that are sorted by insertion */

INLINE bool is_better(Candidate left, Candidate right) {
  return (left.cost < right.cost) | ((left.cost == right.cost) & (left.key < right.key));
}

INLINE void swap(Candidate *left, Candidate *right) {
  const Candidate held = *left;
  *left = *right, *right = held;
}

/* Moves the items that beat a pivot before it, and returns its place. The loop does not branch on
   the items, since no processor could predict that. */
static int64_t partition(Candidate *items, int64_t count) {
  Candidate *low = items + count / 4, *high = items + count / 4 * 3, *middle = items + count / 2;
  if (is_better(*high, *low)) swap(low, high);
  middle = is_better(*middle, *low) ? low : is_better(*high, *middle) ? high : middle;
  swap(middle, items + count - 1);
  const Candidate pivot = items[count - 1];
  int64_t place = 0;
  for (int64_t at = 0; at < count - 1; at++) {
    const bool goes_before = is_better(items[at], pivot);
    swap(items + at, items + place);
    place += goes_before;
  }
  swap(items + place, items + count - 1);
  return place;
}

void sort_part(Candidate *items, int64_t count, int64_t start, int64_t stop) {
  while (count > FEW && stop > 0 && start < count) {
    const int64_t before = partition(items, count), skipped = before + 1;
    /* The call takes the shorter side, so that the stack stays shallow. */
    if (2 * before < count) {
      sort_part(items, before, start, stop);
      items += skipped, count -= skipped, start -= skipped, stop -= skipped;
    } else {
      sort_part(items + skipped, count - skipped, start - skipped, stop - skipped);
      count = before;
    }
  }
  for (int64_t next = 1; next < count && stop > 0 && start < count; next++)
    for (int64_t at = next; at > 0 && is_better(items[at], items[at - 1]); at--)
      swap(items + at, items + at - 1);
}

void cut(Shortlist *list) {
  if (list->count < list->keep) return;
  sort_part(list->items, list->count, list->keep - 1, list->keep);
  list->count = list->keep, list->bound = list->items[list->keep - 1].cost;
}
