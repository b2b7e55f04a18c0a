/* One query on its way through the stages, and what the files of the stages share. */
#ifndef QUERY_H
#define QUERY_H

#include "heap.h"

/* The lists in the order of probing: either the caller's, or by the centroids' scores. */
typedef struct {
  const int64_t *given;
  int64_t count, taken;
  float *scores; /* in panels */
  float *minima; /* each panel's least score, and infinity up to `num_minima` */
  int64_t num_minima;
} Order;

typedef struct {
  const Search *search;
  const Decoding *tables;
  const float *vector;  /* as the caller gave it */
  const float *point;   /* as the scan takes it: under DISTANCE, less the mean */
  const float *rotated; /* `point` as the refinement codes take it, padded with zeros */
  float factor;         /* multiplies a product in a cost: -2, or -1 under PRODUCT */
  float with_mean;      /* the product of `point` and the mean */
  float square;         /* the squared length of `point` */
  float *table;         /* (num_codes, stride): `factor` times the product with each codeword */
  int64_t stride;
  const float *products; /* of `point` and `Decoding.codewords`, from which the table is made */
  int64_t origin;        /* the row of `Decoding.origins` that the table has taken off, or -1 */
  float *moved;          /* room for that difference */
  uint8_t *table_bytes; /* the memory of `block_table` */
  BlockTable block_table;
  float hope; /* what a row's tail codes may sum to at best; -infinity reads them all */
  Order order;
  Heap kept; /* the scan's shortlist */
  Heap top;  /* its best k, by which a list counts as useful */
  Heap best; /* the best after re-ranking, as places in the shortlist */
  float *wide;      /* room for one original as float32 */
  uint8_t *numbers; /* room for the numbers of one row's refinement codes */
} Query;

/* The positions from `start` to `stop`: row numbers or, under a filter, places in `allowed`. */
typedef struct {
  int64_t start, stop;
} Range;

/* One segment's part of one list. */
typedef struct {
  const Planes *segment;
  int64_t first_key; /* the key of the segment's row 0 */
  Range range;
  ListTerms terms;
  bool skips_marked; /* the marked rows, which have been offered already */
  int64_t next_row; /* where the next list begins, so that it can be fetched early */
} Visit;

/* search.c: fills the query's table for this origin, unless it already is for that one. */
void use_origin(Query *query, int64_t origin);

/* probe.c: visits lists until the plan is met. It returns false if they ran out before that. */
bool probe_lists(Query *query, Report *report);
ListTerms list_terms(const Query *query, int64_t list);

/* rows.c and blocks.c: offer a visit's rows to the shortlist, and say if any entered the top. */
bool scan_rows(Query *query, const Visit *visit);
bool scan_blocks(Query *query, const Visit *visit);
/* rows.c and blocks.c: prepare a query for the scan, once its table is filled. */
void prepare_rows(Query *query);
void prepare_blocks(Query *query);
/* rows.c and blocks.c: return the exact sum of one row's look-ups. */
float sum_of_row(const Query *query, const Planes *segment, int64_t row);
float sum_of_block_row(const Query *query, const Planes *segment, int64_t row);
/* rows.c: returns the exact cost of one row, in either layout. */
float cost_of_row(const Query *query, const Planes *segment, int64_t row, ListTerms terms);
/* rows.c: whether a row is marked as a zero vector. */
bool is_zero_vector(const Decoding *tables, const Planes *segment, int64_t row);

/* rerank.c: returns the cost of a row's original. */
float cost_of_original(const Query *query, int64_t key);
/* rerank.c: gives the sorted shortlist its final costs, and writes the results of query `number`. */
void finish(Query *query, const Batch *batch, int64_t number);

/* How many of the increasing values are below `value`. */
INLINE int64_t count_below(const int64_t *values, int64_t count, int64_t value) {
  int64_t low = 0;
  while (count > 0) {
    int64_t half = count / 2;
    bool is_below = values[low + half] < value;
    low += is_below ? count - half : 0;
    count = half;
  }
  return low;
}

INLINE int64_t count_in(RowSet set, int64_t start, int64_t stop) {
  return count_below(set.rows, set.count, stop) - count_below(set.rows, set.count, start);
}

INLINE int64_t list_of(const Query *query, const Planes *segment, int64_t row) {
  return count_below(segment->offsets, query->tables->num_lists, row + 1) - 1;
}

INLINE int64_t count_removed(const Planes *segment, int64_t start, int64_t stop) {
  return count_in(segment->removed_long_ago, start, stop) +
         count_in(segment->removed_lately, start, stop);
}

/* Puts a row on the shortlist if it belongs there, and says whether it entered the top. */
INLINE bool offer(Query *query, const Visit *visit, int64_t row, float cost) {
  if (!(cost < heap_bound(query->kept)) || count_removed(visit->segment, row, row + 1)) return false;
  if (visit->skips_marked && visit->segment->words[row] & MARK) return false;
  heap_replace(query->kept, (Candidate){cost, visit->first_key + row});
  if (!(cost < heap_bound(query->top))) return false;
  heap_replace(query->top, (Candidate){cost, 0});
  return true;
}

#endif
