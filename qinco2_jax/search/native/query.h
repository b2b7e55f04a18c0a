/* One query on its way through the stages, and what the files of the stages share. */
#ifndef QUERY_H
#define QUERY_H

#include "shortlist.h"

enum {
  LONGEST_ROUND = 256, /* the most lists that a query asks for at once */
  FIRST_ROUND = 16,    /* and the most in its first round */
  JUDGED = 24,         /* the best costs of that round, by which it judges the rounding of its table */
  QUEUE = 768,         /* the most lists that it sorts at once */
};

/* One query's wish to scan one list. */
typedef struct {
  struct Query *query;
  int32_t list, turn;
  float score;
} Probe;

typedef struct {
  float score;
  int32_t list;
} Scored;

/* The lists in the order of probing: either the caller's, or by the centroids' scores. */
typedef struct {
  const int64_t *given;
  int64_t count, taken;
  int32_t turns; /* how many of the lists taken had rows */
  int64_t rows;  /* and how many rows they had */
  int32_t rounds; /* those that it has had, or -1 after the last */
  Probe *first;   /* the lists of the first round, which may have to be repeated */
  float *scores; /* in panels */
  Scored *queue; /* the next lists, whose `scores` have been made infinite */
  int64_t next, queued;
} Order;

typedef struct Query {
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
  uint8_t *table_bytes; /* the memory of the table in bytes */
  Rounding rounding;
  float tolerance; /* the largest step of `rounding` that does no harm; infinity at first */
  float coarsest;  /* the largest step so far */
  float hope; /* what a row's tail codes may sum to at best; -infinity reads them all */
  Order order;
  Shortlist kept;
  Report *report;
  Candidate *best;  /* room for sorting lists, and for the re-ranked candidates */
  float *wide;      /* room for one original as float32 */
  uint8_t *numbers; /* room for the numbers of one row's refinement codes */
} Query;

/* The positions from `start` to `stop`: row numbers or, under a filter, places in `allowed`. */
typedef struct {
  int64_t start, stop;
} Range;

typedef struct {
  Probe *probes, *spare;
  int64_t count, done;
  int64_t asked, planned; /* while the next round is planned: its queries and its probes so far */
} Round;

/* A query, while it scans a list. */
typedef struct {
  Query *query;
  ListTerms terms;
  int32_t turn;
} Asker;

/* One segment's part of one list. */
typedef struct {
  const Planes *segment;
  int64_t first_key; /* the key of the segment's row 0 */
  Range range;
  bool skips_marked; /* the marked rows, which have been offered already */
  int64_t next_row;  /* where the next list begins, so that it can be fetched early */
} Visit;

/* search.c: fills the query's table for this origin, unless it already is for that one. */
void use_origin(Query *query, int64_t origin);

/* order.c: sorts about so many more of the query's lists, once its queue is empty. */
void queue_lists(Query *query, int64_t wanted);
/* order.c: takes the query's next list, which is -1 if that is none. */
Scored next_list(Query *query);

/* probe.c: writes the lists of a query's next round, and returns their number. 0 ends its scan. */
int64_t choose_lists(Query *query, Probe *probes);
/* probe.c: what a list adds to the costs. The first is exact, and the second may be quicker. */
ListTerms list_terms(const Query *query, int64_t list);
ListTerms terms_of(Probe probe);

/* rounds.c: asks the next of these queries for its lists. It returns false once none wants any. */
bool plan_round(Round *round, Query *queries, int64_t count);
/* rounds.c: scans the round's next list, for up to ASKERS of the queries that want it. */
void scan_next(Round *round);

/* rows.c and blocks.c: offer a visit's rows to the shortlists. */
void scan_rows(const Asker *asker, const Visit *visit);
void scan_blocks(const Asker *askers, int count, const Visit *visit);
/* blocks.c: sets the tolerance, and says whether the costs so far can be trusted. */
bool judge_rounding(Query *query);
/* rows.c and blocks.c: prepare a query for the scan, once its table is filled. */
void prepare_rows(Query *query);
void prepare_blocks(Query *query);
/* rows.c and blocks.c: return the exact sum of one row's look-ups. The first takes either layout. */
float sum_of_row(const Query *query, const Planes *segment, int64_t row);
float sum_of_block_row(const Query *query, const Planes *segment, int64_t row);
/* rows.c: returns the exact cost of one row, in either layout. */
float cost_of_row(const Query *query, const Planes *segment, int64_t row, ListTerms terms);
/* rows.c: whether a row is marked as a zero vector. */
bool is_zero_vector(const Decoding *tables, const Planes *segment, int64_t row);

/* rerank.c: returns the cost of a row's original. */
float cost_of_original(const Query *query, int64_t key);
/* rerank.c: gives the shortlist its final costs, and writes the results of query `number`. */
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

INLINE Range range_of(const Planes *segment, int64_t list) {
  const int64_t *offsets = segment->allowed_offsets ? segment->allowed_offsets : segment->offsets;
  return (Range){offsets[list], offsets[list + 1]};
}

/* Puts a row on the shortlist if it belongs there. */
INLINE void offer(const Asker *asker, const Visit *visit, int64_t row, float cost) {
  Shortlist *kept = &asker->query->kept;
  if (!(cost < kept->bound) || count_removed(visit->segment, row, row + 1)) return;
  if (visit->skips_marked && visit->segment->words[row] & MARK) return;
  append(kept, (Candidate){cost, asker->turn, visit->first_key + row});
}

#endif
