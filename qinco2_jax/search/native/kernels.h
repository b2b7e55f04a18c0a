/* The loops that each instruction set has its own version of. */
#ifndef KERNELS_H
#define KERNELS_H

#include <math.h>
#include <string.h>

#include "search.h"

#define INLINE static inline __attribute__((always_inline))

enum {
  LINE = 64,  /* bytes in a cache line */
  GROUP = 24, /* rows that are multiplied by a matrix together */
  ASKERS = 4, /* queries that share one pass over a block */
  CHAIN = 3,  /* earlier numbers on which a level of the refinement codes depends */
};

/* How a table was rounded: `step` is the unit, and `least` is the sum of its rows' minima. */
typedef struct {
  float least, step;
} Rounding;

/* Part of a table of floats: `count` rows of `size` values, each `stride` after the last. */
typedef struct {
  const float *values;
  int64_t count, size, stride;
} TableRows;

/* What a list adds to its rows' costs: (sum of look-ups + inner) * scale + norm + outer. */
typedef struct {
  float inner, outer;
} ListTerms;

/* What one query needs to work out the costs of a list of 4-bit codes. */
typedef struct {
  const uint8_t *bytes; /* 16 for each code, below 128, and zeros up to a multiple of 4 codes */
  float step, bound;
  ListTerms terms;
} BlockTable;

typedef struct {
  const uint8_t *codes, *ahead; /* the second are another block's, which are fetched meanwhile */
  const uint32_t *words;
  int64_t num_pairs; /* of codes, which share a byte */
} Block;

typedef struct {
  const char *name;
  float (*dot)(const float *left, const float *right, int64_t dim);
  /* |left - factor * right|^2 */
  float (*distance)(const float *left, const float *right, float factor, int64_t dim);
  void (*widen)(const void *values, int64_t type, int64_t dim, float *floats);
  void (*add)(const float *values, int64_t dim, float *sums);
  void (*multiply)(const Matrix *matrix, const float *rows, int64_t count, float *products);
  /* `multiply` for a UINT8 matrix, without its factors. A row has `dim` bytes, a multiple of 4. */
  void (*multiply_bytes)(const Matrix *matrix, const int8_t *rows, int64_t count, int32_t *sums);
  /* scores = biases + factor * scores */
  void (*score_lists)(float *scores, const float *biases, float factor, int64_t count);
  /* scores = (sums - offset) * factors */
  void (*scale_sums)(const int32_t *sums, int32_t offset, const float *factors, int64_t count,
                     float *scores);
  /* The least of a multiple of PANEL values. */
  float (*least)(const float *values, int64_t count);
  /* Returns a bit for each of PANEL values that is below the limit. */
  uint64_t (*below_in_panel)(const float *values, float limit);
  /* The rows of `table`, from the query's products with `Decoding.codewords`. */
  void (*fill_table)(const Decoding *tables, const float *products, float factor, int64_t stride,
                     float *table);
  /* The mean of a sum of one random value from each row, less some standard deviations. */
  float (*low_sum)(TableRows rows, float deviations);
  /* Rounds the values to whole steps from 0 to `top`, and writes them with the rows' stride. */
  Rounding (*round_rows)(TableRows rows, float top, uint8_t *bytes);
  /* Writes a block's costs by each of up to ASKERS tables, and a bit for each cost that is below
     its table's bound. */
  void (*block_costs)(const BlockTable *tables, int count, Block block, float (*costs)[BLOCK],
                      uint32_t *hopeful);
  /* Appends a plane's fields of `bits` bits to the numbers. Field f of byte i is for number
     f * count + i. */
  void (*unpack)(const uint8_t *bytes, int64_t count, int64_t bits, uint8_t *numbers);
  /* The product with the levels that `count` numbers stand for, a multiple of PANEL. CHAIN zeros
     come before the first. */
  float (*chain_dot)(const uint8_t *numbers, int64_t count, const float *query);
} Kernels;

extern const Kernels portable_kernels, avx2_kernels, avx512_kernels, neon_kernels;
extern const Kernels *kernels; /* the kernels in use */

/* Room for the products of GROUP points with a UINT8 matrix. */
typedef struct {
  int32_t *sums;
  int8_t *points;
  float steps[GROUP]; /* what a 1 stands for in each point's products */
} ByteProducts;

void multiply_rounded(const Matrix *matrix, const float *points, int64_t dim, int64_t count,
                      ByteProducts *room, float *products);

INLINE float float_of_bits(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

/* Adds the offset as an integer, since C forbids a pointer that lies outside its array. */
INLINE void prefetch(const void *start, int64_t offset) {
  __builtin_prefetch((const void *)((uintptr_t)start + (uintptr_t)offset));
}

INLINE void prefetch_all(const void *start, int64_t offset, int64_t bytes) {
  for (int64_t line = 0; line < bytes; line += LINE) prefetch(start, offset + line);
}

#endif
