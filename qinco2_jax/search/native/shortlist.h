/* The cheapest candidates so far. They are appended to a buffer, which is cut only now and then, so
   that keeping many costs no more for each than keeping a few. */
#ifndef SHORTLIST_H
#define SHORTLIST_H

#include "kernels.h"

typedef struct {
  float cost;   /* never NaN */
  int32_t turn; /* the place of its list among those that the query scans, from 1 */
  int64_t key;  /* of two equal costs, the lower key wins */
} Candidate;

typedef struct {
  Candidate *items;
  int64_t count, keep, room;
  float bound; /* a cost must be below this to enter */
} Shortlist;

/* Gives the places from `start` to `stop` the items that sorting would. The better items then lie
   before those, and the worse after them. */
void sort_part(Candidate *items, int64_t count, int64_t start, int64_t stop);

/* Drops all but the best `keep`. */
void cut(Shortlist *list);

INLINE void append(Shortlist *list, Candidate candidate) {
  list->items[list->count++] = candidate;
  if (list->count == list->room) cut(list);
}

#endif
