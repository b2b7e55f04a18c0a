/* The loops of encoding that NumPy is too slow for. */
#include <stdlib.h>

#include "kernels.h"

enum { STATES = 8, ROWS = 16 }; /* the chains of so many rows are worked out side by side */

/* The grid's levels fall into four sets, by their remainder. A state is the lowest bits of the last
   three numbers. With the next number's lowest bit, it decides the set of the next level. */
static int set_of(int state, int bit) { return 2 * ((bit ^ state ^ (state >> 2)) & 1) + (state >> 1 & 1); }

/* The place in its set of the level that is nearest to `value`. */
INLINE int32_t nearest_in_set(float value, int set, float top) {
  float place = (value - (float)set) * 0.25f + 0.5f;
  place = place > 0 ? place : 0; /* which also takes care of a NaN */
  return (int32_t)(place < top ? place : top);
}

/* One axis of the Viterbi algorithm. Bit s of a choice says which earlier state leads best to s. */
static void extend(const float *values, float top, float (*restrict costs)[ROWS], int32_t *restrict choices) {
  float errors[4][ROWS], next[STATES][ROWS];
  for (int set = 0; set < 4; set++)
    for (int row = 0; row < ROWS; row++) {
      float gap = (float)(4 * nearest_in_set(values[row], set, top) + set) - values[row];
      errors[set][row] = gap * gap;
    }
  memset(choices, 0, ROWS * sizeof *choices);
  for (int state = 0; state < STATES; state++) {
    const int low = state >> 1, high = low + STATES / 2;
    const float *after_low = errors[set_of(low, state)], *after_high = errors[set_of(high, state)];
    for (int row = 0; row < ROWS; row++) {
      float first = costs[low][row] + after_low[row], second = costs[high][row] + after_high[row];
      next[state][row] = second < first ? second : first;
      choices[row] |= -(second < first) & (1 << state);
    }
  }
  memcpy(costs, next, sizeof next);
}

static void chain_rows(const float *values, int64_t count, int64_t dim, float top, int32_t *choices,
                       uint8_t *numbers) {
  float costs[STATES][ROWS], column[ROWS] = {0};
  for (int state = 0; state < STATES; state++)
    for (int row = 0; row < ROWS; row++) costs[state][row] = state ? 1e30f : 0;
  for (int64_t axis = 0; axis < dim; axis++) {
    for (int64_t row = 0; row < count; row++) column[row] = values[row * dim + axis];
    extend(column, top, costs, choices + axis * ROWS);
  }
  for (int64_t row = 0; row < count; row++) {
    int state = 0;
    for (int other = 1; other < STATES; other++) state = costs[other][row] < costs[state][row] ? other : state;
    for (int64_t axis = dim - 1; axis >= 0; axis--) {
      const int earlier = (state >> 1) + (choices[axis * ROWS + row] >> state & 1) * STATES / 2;
      const int32_t place = nearest_in_set(values[row * dim + axis], set_of(earlier, state), top);
      numbers[row * dim + axis] = (uint8_t)(2 * place + (state & 1));
      state = earlier;
    }
  }
}

bool qj_chain(const float *values, int64_t count, int64_t dim, int64_t bits, uint8_t *numbers) {
  int32_t *choices = malloc((size_t)dim * ROWS * sizeof *choices);
  for (int64_t first = 0; choices && first < count; first += ROWS)
    chain_rows(values + first * dim, count - first < ROWS ? count - first : ROWS, dim,
               (float)((1 << (bits - 1)) - 1), choices, numbers + first * dim);
  const bool had_memory = choices != NULL;
  free(choices);
  return had_memory;
}

/* Compares in floats the centroids whose scores are below a limit, and returns the nearest, or -1. */
static int64_t nearest_below(const float *scores, int64_t size, float limit, const float *centroids,
                             const float *point, int64_t dim) {
  float least = INFINITY;
  int64_t nearest = -1;
  for (int64_t start = 0; start < size; start += PANEL)
    for (uint64_t mask = kernels->below_in_panel(scores + start, limit); mask; mask &= mask - 1) {
      const int64_t place = start + __builtin_ctzll(mask);
      const float distance = kernels->distance(point, centroids + place * dim, 1, dim);
      if (distance < least) least = distance, nearest = place;
    }
  return nearest;
}

bool qj_nearest(const Matrix *rounded, const float *squares, const float *centroids,
                const float *points, int64_t count, int64_t dim, int32_t *labels) {
  const int64_t size = PANEL * rounded->num_panels, most = count < GROUP ? count : GROUP;
  float *scores = malloc((size_t)(most * (2 * size + rounded->dim)) * sizeof *scores);
  if (!scores) return false;
  ByteProducts room = {(int32_t *)(scores + most * size), (int8_t *)(scores + 2 * most * size), {0}};
  for (int64_t row = 0; row < count; row++) {
    const int64_t at = row % GROUP, left = count - row < GROUP ? count - row : GROUP;
    const float *point = points + row * dim, *own = scores + at * size;
    if (!at) multiply_rounded(rounded, point, dim, left, &room, scores);
    kernels->score_lists(scores + at * size, squares, -2 * room.steps[at], size);
    const float lowest = nextafterf(kernels->least(own, size), INFINITY);
    int64_t best = nearest_below(own, size, lowest, centroids, point, dim);
    if (best >= 0) { /* any other within about four standard deviations of the rounding may beat it */
      const float length = sqrtf(kernels->dot(point, point, dim));
      const float rounding = room.steps[at] * sqrtf(squares[best]) + rounded->factors[best] * length;
      best = nearest_below(own, size, lowest + 2.5f * rounding, centroids, point, dim);
    }
    labels[row] = best < 0 ? 0 : (int32_t)best;
  }
  free(scores);
  return true;
}
