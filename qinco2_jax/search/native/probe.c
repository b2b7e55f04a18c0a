/* Taking the lists in turn, the nearest first, until more of them are unlikely to help. */
#include "query.h"

enum { FIRST_BYTES = 1280 }; /* bytes of the next list to prefetch during the scan of this one */

enum { PERSISTENCE = 4 };    /* a remote query goes on for so many times the lists that were useful */

typedef struct {
  int64_t number; /* or -1 */
  float score;
} List;

static List next_list(Query *query) {
  Order *order = &query->order;
  if (order->taken++ >= order->count) return (List){-1, 0};
  const int64_t number = order->given ? order->given[order->taken - 1]
                                      : place_of_least(order->scores, order->minima, order->num_minima);
  if (number < 0 || number >= query->tables->num_lists) return (List){-1, 0};
  if (order->given) return (List){number, 0};
  const List list = {number, order->scores[number]};
  order->scores[number] = INFINITY;
  order->minima[number / PANEL] = kernels->least(order->scores + number / PANEL * PANEL, PANEL);
  return list;
}

static ListTerms of_product(const Query *query, float product) {
  const double length = query->tables->length;
  product = query->factor * (product + query->with_mean);
  if (query->tables->form == PRODUCT) return (ListTerms){0, product};
  return (ListTerms){product, (float)(2 * length * length)};
}

ListTerms list_terms(const Query *query, int64_t list) {
  const Decoding *tables = query->tables;
  const float *base = tables->bases + list * tables->dim;
  if (tables->form != DISTANCE) return of_product(query, kernels->dot(query->point, base, tables->dim));
  return (ListTerms){0, kernels->distance(query->point, base, 1, tables->dim)};
}

/* Centroids are rounded only where they are the bases, and where that costs no accuracy that
   matters. A list's score then gives its terms, and its base need not be read. */
static bool are_scores_enough(const Query *query) { return query->tables->centroids.type == UINT8; }

static ListTerms terms_from_score(const Query *query, List list) {
  const Decoding *tables = query->tables;
  const float scaled = list.score - tables->biases[list.number];
  if (tables->form != DISTANCE) return of_product(query, scaled / query->factor);
  return (ListTerms){0, query->square + scaled + tables->squares[list.number]};
}

static void fetch_list(const Query *query, int64_t list) {
  const Decoding *tables = query->tables;
  const Planes *first = query->search->segments;
  const int64_t base_bytes = tables->dim * (int64_t)sizeof(float), row = first->offsets[list];
  if (!are_scores_enough(query)) prefetch_all(tables->bases, list * base_bytes, base_bytes);
  if (first->blocks) {
    prefetch_all(first->words, row * (int64_t)sizeof *first->words, 4 * LINE);
  } else {
    int64_t width = tables->num_codes - first->num_tail + tables->num_scales + tables->num_norms;
    prefetch_all(first->entries, row * width * tables->code_bytes, FIRST_BYTES);
  }
}

typedef enum { EMPTY, USELESS, USEFUL } Outcome;

static Outcome visit_list(Query *query, List chosen, int64_t following) {
  const int64_t list = chosen.number;
  Outcome outcome = EMPTY;
  ListTerms terms = {0, 0};
  for (int64_t number = 0; number < query->search->num_segments; number++) {
    const Planes *segment = query->search->segments + number;
    const int64_t *offsets = segment->allowed_offsets ? segment->allowed_offsets : segment->offsets;
    Range range = {offsets[list], offsets[list + 1]};
    int64_t gone = segment->allowed_offsets ? 0 : count_removed(segment, range.start, range.stop);
    if (range.stop - range.start <= gone) continue;
    if (outcome == EMPTY) {
      terms = are_scores_enough(query) ? terms_from_score(query, chosen) : list_terms(query, list);
      use_origin(query, query->tables->origin_of ? query->tables->origin_of[list] : -1);
      outcome = USELESS;
    }
    Visit visit = {segment, number << ROW_BITS, range, terms, segment->marked.count > 0,
                   segment->offsets[following < 0 ? list : following]};
    if (segment->blocks ? scan_blocks(query, &visit) : scan_rows(query, &visit)) outcome = USEFUL;
  }
  return outcome;
}

/* A long row may have the largest product with a query that is nowhere near its list. */
static void offer_marked_rows(Query *query) {
  for (int64_t number = 0; number < query->search->num_segments; number++) {
    const Planes *segment = query->search->segments + number;
    const Visit visit = {.segment = segment, .first_key = number << ROW_BITS};
    for (int64_t at = 0; at < segment->marked.count; at++) {
      const int64_t row = segment->marked.rows[at];
      if (segment->allowed_offsets && !count_in(segment->allowed, row, row + 1)) continue;
      use_origin(query, -1);
      const ListTerms terms = list_terms(query, list_of(query, segment, row));
      /* Its code says little about it, so it is judged by its original if that is at hand. */
      offer(query, &visit, row, query->search->originals ? cost_of_original(query, visit.first_key + row)
                                                         : cost_of_row(query, segment, row, terms));
    }
  }
}

static float cost_of_list(const Query *query, List list) {
  if (list.number < 0) return -INFINITY;
  if (!query->order.given) return list.score + (query->tables->form == DISTANCE) * query->square;
  const ListTerms terms = list_terms(query, list.number);
  return terms.inner + terms.outer;
}

bool probe_lists(Query *query, Report *report) {
  const Search *search = query->search;
  int64_t idle = 0, until_useful = 0;
  offer_marked_rows(query);
  List following = next_list(query);
  for (int64_t probed = 1; probed <= query->order.count; probed++) {
    const List list = following;
    following = next_list(query);
    /* The first list would flatter a vector of the sample, which has pulled its centroid near. */
    if (probed == 1) report->remoteness = cost_of_list(query, following);
    if (following.number >= 0) fetch_list(query, following.number);
    Outcome outcome = list.number < 0 ? EMPTY : visit_list(query, list, following.number);
    until_useful += outcome == USEFUL ? idle + 1 : 0;
    idle = outcome == USEFUL ? 0 : idle + (outcome == USELESS);
    int64_t patience = search->patience;
    if (report->remoteness > search->remote)
      patience = PERSISTENCE * (patience > until_useful ? patience : until_useful);
    bool is_short = search->fills && heap_bound(query->top) == INFINITY;
    if (probed >= search->nprobe && idle >= patience && !is_short) return true;
  }
  return false;
}
