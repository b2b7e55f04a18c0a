/* What Python sees of the library. header.py reads the constants, structs and functions from this
   file, so each must be declared as plainly as those below.

   A row stands for the vector y = mean + base + scale * (the sum of its codewords), and costs

       |q - y|^2  =  |q - base|^2  -  2 scale * sum(q . codeword)  +  norm

   That is a term for its list, a look-up for each code in a table that is made for the query, and
   a stored scale and norm. The inner product and the cosine have the same three parts.

   library.py checks the size of every array. The values in a segment's arrays are not trusted. */
#ifndef SEARCH_H
#define SEARCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define EXPORT __attribute__((visibility("default")))

enum { PANEL = 64, BLOCK = 32, HEAD_CODES = 8, LEVELS = 256 };
/* A word holds a row's scale and norm as two short floats. score/words.py explains it. */
enum { SCALE_MASK = 0x7FF, SCALE_SHIFT = 16, SCALE_BIAS = 0x3B800000, MARK = 0x800 };
enum { NORM_MASK = -0x1000 };
/* In a UINT8 matrix and in the points that multiply it, take each run of RUN values, and in it the
   first two of every four, or the last two. Their length stays below these, so their product fits
   in 16 bits. */
enum { RUN = 128, LONGEST_CENTROID = 150, LONGEST_POINT = 218 };
enum { ZERO_VECTOR = 255 };    /* under cosine, the last column of a zero vector */
enum { REFINEMENT_HEAD = 6 };  /* bytes that come before the numbers in a row of refinement codes */
enum Form { DISTANCE, PRODUCT, COSINE };
enum ValueType { FLOAT32, FLOAT16, UINT8, INT8 };

/* A matrix in panels of PANEL rows, each stored column after column. Row i is its stored values
   times factors[i]. UINT8 values are 7 bits around 64, and four columns lie side by side. */
typedef struct {
  const void *panels;
  const float *factors;
  int64_t num_panels, dim, type;
} Matrix;

/* What the scan needs to turn codes into costs. A matrix that the index lacks has no panels. */
typedef struct {
  Matrix codewords; /* the additive decoder's, and then the axes of the product codes */
  Matrix centroids;
  Matrix rotation;     /* the axes of the refinement codes */
  const float *groups; /* (product codes, group_dim, codebook_size): their codebooks */
  const float *bases;  /* (num_lists, dim) */
  const float *mean;   /* (dim) */
  const float *biases; /* added to each centroid's score; padded with infinity */
  const float *squares; /* the centroids' squared lengths, padded like `biases` */
  const float *levels; /* (1 + max(num_norms, 1), LEVELS): the scales, then each norm column's */
  /* A list that lies far from the mean gets a table of its own, which is made for the query less
     the list's base. score/columns.py explains why. Both are null if no list lies so far. */
  const int64_t *origin_of; /* (num_lists): each list's row of `origins`, or -1 */
  const float *origins;     /* the products of those bases with `codewords`, in whole panels */
  int64_t dim, num_lists, form;
  int64_t num_codes, num_additive, codebook_size, group_dim;
  int64_t num_scales, num_norms; /* the columns that follow a row's codes */
  int64_t code_bytes;            /* 1 or 2, and 0 for codes of 4 bits in blocks */
  int64_t refine_bits;
  double length; /* under cosine, the length of every vector; otherwise 0 */
} Decoding;

/* Increasing row numbers. */
typedef struct {
  const int64_t *rows;
  int64_t count;
} RowSet;

/* The arrays of one segment, which store/layout.py describes, and which of its rows a search may
   return. An array that the segment lacks is null. */
typedef struct {
  const uint8_t *entries, *tails, *blocks, *refinements;
  const uint32_t *words;
  const void *ids;
  const int64_t *offsets;         /* (num_lists + 1) */
  const int64_t *allowed_offsets; /* under a filter: where each list begins in `allowed` */
  RowSet allowed, removed_long_ago, removed_lately;
  RowSet marked; /* under PRODUCT, the rows that are too long for their lists to stand for them */
  int64_t rows, id_bytes, num_tail;
} Planes;

/* A matrix of the caller's vectors, whose row numbers are the ids. */
typedef struct {
  const uint8_t *values;
  int64_t rows, stride, type;
} RowMatrix;

/* One search. query/plan.py explains the scan's limits. */
typedef struct {
  const Decoding *tables;
  const Planes *segments;
  const RowMatrix *originals; /* if given, they re-rank what the scan keeps */
  int64_t num_segments;
  int64_t nprobe, keep, k, patience, fills;
  int64_t refines;     /* whether the refinement codes re-rank what the scan keeps */
  int64_t num_results; /* `keep`, or fewer after a re-ranking */
  double tail_margin, remote;
} Search;

/* What one query's search noticed. */
typedef struct {
  float wants_more; /* 1 if it would have gone on after the last list that it was given */
  float spread;     /* how far the worst re-ranked cost lies behind the last result's */
  float surprise;   /* the mean change of a cost in the re-ranking */
  float remoteness; /* the cost of its second list's centroid */
} Report;

/* Some queries, and the arrays for their results. */
typedef struct {
  const float *queries;  /* (count, dim) */
  const int64_t *probes; /* (count, num_probes): lists in order; null ranks the centroids */
  int64_t count, num_probes;
  float *costs;    /* (count, num_results), cheapest first, padded with infinity */
  int64_t *ids;    /* padded with -1 */
  int64_t *keys;   /* a segment's number << ROW_BITS, plus a row's; padded with -1 */
  Report *reports; /* (count) */
} Batch;

enum { ROW_BITS = 44 };

EXPORT int64_t qj_workspace_bytes(const Search *search, const Batch *batch);

/* Answers the queries. It returns false once `seconds` have passed, so that Python can hear Ctrl-C.
   A call with the same arguments, and `is_new` false, then goes on. */
EXPORT bool qj_search(const Search *search, const Batch *batch, void *workspace, bool is_new,
                      double seconds);

/* products (count, PANEL * num_panels) = rows (count, dim) times the transposed matrix, which is
   FLOAT32 or FLOAT16. */
EXPORT void qj_multiply(const Matrix *matrix, const float *rows, int64_t count, float *products);

/* Adds tables[m][codes[i][m]] to sums[i], for each of `count` rows and `columns` tables. A table
   has `size` rows of `dim` values. */
EXPORT void qj_add_rows(const float *tables, int64_t columns, int64_t size, int64_t dim,
                        const int32_t *codes, int64_t count, float *sums);

/* costs[i] is the cost of vectors[rows[i]] for queries[askers[i]]. See `exact_cost`. */
EXPORT void qj_pair_costs(const float *queries, const float *vectors, int64_t dim,
                          const int64_t *askers, const int64_t *rows, int64_t count, int64_t form,
                          double length, float *costs);

/* The nearest centroid of each point. `rounded` has the same centroids as UINT8, and `squares` is as
   in `Decoding`. This and the next return false if memory ran out. */
EXPORT bool qj_nearest(const Matrix *rounded, const float *squares, const float *centroids,
                       const float *points, int64_t count, int64_t dim, int32_t *labels);

/* The numbers of `bits` bits whose levels are nearest to each row of values, which are in units of
   the grid. score/refinement.py explains them. */
EXPORT bool qj_chain(const float *values, int64_t count, int64_t dim, int64_t bits, uint8_t *numbers);

/* The name of an instruction set that this processor has, the fastest first; null after the last. */
EXPORT const char *qj_instruction_set(int64_t number);
/* Makes every later call use this instruction set. Until then, the portable one is used. */
EXPORT void qj_use_instruction_set(int64_t number);

#endif
