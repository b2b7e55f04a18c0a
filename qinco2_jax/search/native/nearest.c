/* Ranking centroids, for a query and for k-means alike. */
#include "kernels.h"

/* Rounds a point to bytes. It returns what a 1 stands for, and the sum of the bytes in `sum`. */
static float round_point(const float *point, int64_t dim, int64_t padded, int8_t *restrict bytes,
                         int32_t *sum) {
  int32_t largest = 0, total = 0; /* the bits of a positive float rank as its value does */
  for (int64_t axis = 0; axis < dim; axis++) {
    int32_t bits;
    memcpy(&bits, point + axis, sizeof bits);
    largest = (bits & INT32_MAX) > largest ? bits & INT32_MAX : largest;
  }
  const float peak = float_of_bits((uint32_t)largest), shrink = peak > 1e-36f ? 1 / peak : 0;
  float longest = 0;
  for (int64_t start = 0; start < dim; start += RUN) {
    float sums[4] = {0};
    for (int64_t axis = start; axis < dim && axis < start + RUN; axis += 4)
      for (int next = 0; next < 4 && axis + next < dim; next++)
        sums[next] += point[axis + next] * shrink * (point[axis + next] * shrink);
    longest = fmaxf(longest, fmaxf(sums[0] + sums[1], sums[2] + sums[3]));
  }
  /* Rounding may add 4 to a length. */
  const float step = peak * fmaxf(1.0f / 127, sqrtf(longest) / (LONGEST_POINT - 4));
  memset(bytes, 0, (size_t)padded);
  if (step > 1e-36f && step < INFINITY)
    for (int64_t axis = 0; axis < dim; axis++) {
      bytes[axis] = (int8_t)((int32_t)(point[axis] * (1 / step) + 128.5f) - 128);
      total += bytes[axis];
    }
  *sum = total;
  return step;
}

void multiply_rounded(const Matrix *matrix, const float *points, int64_t dim, int64_t count,
                      ByteProducts *room, float *products) {
  const int64_t size = PANEL * matrix->num_panels;
  int32_t totals[GROUP];
  for (int64_t at = 0; at < count; at++)
    room->steps[at] = round_point(points + at * dim, dim, matrix->dim,
                                  room->points + at * matrix->dim, totals + at);
  kernels->multiply_bytes(matrix, room->points, count, room->sums);
  for (int64_t at = 0; at < count; at++)
    kernels->scale_sums(room->sums + at * size, 64 * totals[at], matrix->factors, size,
                        products + at * size);
}
