/* Choosing a query's lists, the nearest first, until more of them are unlikely to help.

   A query stops once `patience` lists in a row have added nothing to its best k. So it needs at
   least that many after the last useful one, and asks for them all in one round. If one of those
   is useful, it asks for more in the next. */
#include "query.h"

enum {
  FIRST_ROWS = 256, /* so many give the shortlist a bound, before the other lists come in any order */
  PERSISTENCE = 4,  /* a remote query goes on for so many times the lists that were useful */
};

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
ListTerms terms_of(Probe probe) {
  const Query *query = probe.query;
  const Decoding *tables = query->tables;
  if (tables->centroids.type != UINT8) return list_terms(query, probe.list);
  const float scaled = probe.score - tables->biases[probe.list];
  if (tables->form != DISTANCE) return of_product(query, scaled / query->factor);
  return (ListTerms){0, query->square + scaled + tables->squares[probe.list]};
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
      const Asker asker = {query, list_terms(query, list_of(query, segment, row)), 0};
      /* Its code says little about it, so it is judged by its original if that is at hand. */
      offer(&asker, &visit, row,
            query->search->originals ? cost_of_original(query, visit.first_key + row)
                                     : cost_of_row(query, segment, row, asker.terms));
    }
  }
}

static float cost_of_list(Probe probe) {
  const Query *query = probe.query;
  if (!query->order.given) return probe.score + (query->tables->form == DISTANCE) * query->square;
  const ListTerms terms = list_terms(query, probe.list);
  return terms.inner + terms.outer;
}

/* How many rows of a list the search may return. */
static int64_t rows_in(const Search *search, int64_t list) {
  int64_t count = 0;
  for (int64_t number = 0; number < search->num_segments; number++) {
    const Planes *segment = search->segments + number;
    const Range range = range_of(segment, list);
    count += range.stop - range.start;
    count -= segment->allowed_offsets ? 0 : count_removed(segment, range.start, range.stop);
  }
  return count;
}

/* The latest turn among the query's best k. */
static int64_t last_useful_turn(Query *query) {
  Shortlist *kept = &query->kept;
  const int64_t k = query->search->k;
  int32_t turn = 0;
  cut(kept);
  if (k < kept->count) sort_part(kept->items, kept->count, k - 1, k);
  for (int64_t at = 0; at < k && at < kept->count; at++)
    turn = kept->items[at].turn > turn ? kept->items[at].turn : turn;
  return turn;
}

static bool wants_more(const Query *query, int64_t useful) {
  const Search *search = query->search;
  const Order *order = &query->order;
  int64_t patience = search->patience;
  if (query->report->remoteness > search->remote)
    patience = PERSISTENCE * (patience > useful ? patience : useful);
  return order->taken < search->nprobe || order->turns - useful < patience ||
         (search->fills && order->rows < search->k);
}

/* Takes lists until the query has all that it is sure to need, or so many lists or rows. */
static int64_t take_lists(Query *query, int64_t useful, int64_t most, int64_t most_rows, Probe *probes) {
  Order *order = &query->order;
  int64_t count = 0;
  while (count < most && order->rows < most_rows && order->taken < order->count &&
         wants_more(query, useful)) {
    const Scored next = next_list(query);
    Probe probe = {query, next.list, 0, next.score};
    if (probe.list < 0) continue;
    /* The first list would flatter a vector of the sample, which has pulled its centroid near. */
    if (order->taken == 2) query->report->remoteness = cost_of_list(probe);
    const int64_t rows = rows_in(query->search, probe.list);
    if (rows <= 0) continue; /* an empty list does not use up any patience */
    order->rows += rows, probe.turn = ++order->turns;
    probes[count++] = probe;
  }
  query->report->wants_more = wants_more(query, useful);
  return count;
}

static int64_t first_lists(const Order *order, Probe *probes) {
  memcpy(probes, order->first, (size_t)order->turns * sizeof *probes);
  return order->turns;
}

int64_t choose_lists(Query *query, Probe *probes) {
  const Search *search = query->search;
  Order *order = &query->order;
  Shortlist *kept = &query->kept;
  if (order->rounds < 0) return 0;
  if (++order->rounds == 1) {
    kept->keep = search->keep > JUDGED ? search->keep : JUDGED;
    if (take_lists(query, 0, FIRST_ROUND, FIRST_ROWS, order->first)) return first_lists(order, probes);
    order->rounds++;
  }
  if (order->rounds == 2) {
    const bool is_sound = query->tables->code_bytes || judge_rounding(query);
    kept->keep = search->keep;
    if (!is_sound) kept->count = 0, kept->bound = INFINITY;
    cut(kept);
    offer_marked_rows(query);
    if (!is_sound && order->turns) return first_lists(order, probes);
  }
  const int64_t useful = search->patience ? last_useful_turn(query) : 0;
  const int64_t count = take_lists(query, useful, LONGEST_ROUND, INT64_MAX, probes);
  if (!count) order->rounds = -1;
  return count;
}
