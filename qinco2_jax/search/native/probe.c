/* Taking the lists in turn, the nearest first, until more of them are unlikely to help. */
#include "query.h"

enum { FIRST_BYTES = 1280 }; /* of a list's rows, which are fetched while the one before is scanned */

/* The next list, or -1. Two short searches find it, where a sort would take most of a query. */
static int64_t next_list(Query *query) {
  Order *order = &query->order;
  int64_t list = -1;
  if (order->taken++ >= order->count) return -1;
  if (order->given) {
    list = order->given[order->taken - 1];
  } else {
    float least = kernels->least(order->minima, order->num_minima);
    int64_t panel = least < INFINITY ? kernels->find(order->minima, order->num_minima, least) : -1;
    if (panel < 0) return -1;
    float *scores = order->scores + panel * PANEL;
    int64_t place = kernels->find(scores, PANEL, least);
    if (place < 0) return -1;
    scores[place] = INFINITY;
    order->minima[panel] = kernels->least(scores, PANEL);
    list = panel * PANEL + place;
  }
  return list >= 0 && list < query->tables->num_lists ? list : -1;
}

ListTerms list_terms(const Query *query, int64_t list) {
  const Tables *tables = query->tables;
  const float *base = tables->bases + list * tables->dim;
  if (tables->form == DISTANCE)
    return (ListTerms){0, kernels->distance(query->point, base, 1, tables->dim)};
  float product = kernels->dot(query->point, base, tables->dim) + query->with_mean;
  if (tables->form == PRODUCT) return (ListTerms){0, -product};
  return (ListTerms){query->factor * product, (float)(2 * tables->length * tables->length)};
}

static void fetch_list(const Query *query, int64_t list) {
  const Tables *tables = query->tables;
  const Segment *first = query->search->segments;
  const int64_t base_bytes = tables->dim * (int64_t)sizeof(float), row = first->offsets[list];
  prefetch_all(tables->bases, list * base_bytes, base_bytes);
  if (first->blocks) {
    prefetch_all(first->words, row * (int64_t)sizeof *first->words, 4 * LINE);
  } else {
    int64_t width = tables->num_codes - first->num_tail + tables->num_scales + tables->num_norms;
    prefetch_all(first->entries, row * width * tables->code_bytes, FIRST_BYTES);
  }
}

typedef enum { EMPTY, USELESS, USEFUL } Outcome;

static Outcome visit_list(Query *query, int64_t list, int64_t following) {
  Outcome outcome = EMPTY;
  ListTerms terms = {0, 0};
  for (int64_t number = 0; number < query->search->num_segments; number++) {
    const Segment *segment = query->search->segments + number;
    const int64_t *offsets = segment->allowed_offsets ? segment->allowed_offsets : segment->offsets;
    Range range = {offsets[list], offsets[list + 1]};
    int64_t gone = segment->allowed_offsets ? 0 : count_removed(segment, range.start, range.stop);
    if (range.stop - range.start <= gone) continue;
    if (outcome == EMPTY) terms = list_terms(query, list), outcome = USELESS;
    Visit visit = {segment, number << ROW_BITS, range, terms,
                   segment->offsets[following < 0 ? list : following]};
    if (segment->blocks ? scan_blocks(query, &visit) : scan_rows(query, &visit)) outcome = USEFUL;
  }
  return outcome;
}

bool probe_lists(Query *query) {
  const Search *search = query->search;
  int64_t idle = 0, following = next_list(query);
  for (int64_t probed = 1; probed <= query->order.count; probed++) {
    int64_t list = following;
    following = next_list(query);
    if (following >= 0) fetch_list(query, following);
    Outcome outcome = list < 0 ? EMPTY : visit_list(query, list, following);
    idle = outcome == USEFUL ? 0 : idle + (outcome == USELESS);
    bool is_short = search->fills && heap_bound(query->top) == INFINITY;
    if (probed >= search->nprobe && idle >= search->patience && !is_short) return true;
  }
  return false;
}
