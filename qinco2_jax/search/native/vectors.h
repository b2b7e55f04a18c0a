/* Vectors of LANES numbers, on which C's operators work lane by lane. */
#include "kernels.h"

typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int32_t ints __attribute__((vector_size(4 * LANES)));

INLINE floats load(const float *values) {
  floats vector;
  memcpy(&vector, values, sizeof vector);
  return vector;
}

INLINE ints load_ints(const void *values) {
  ints vector;
  memcpy(&vector, values, sizeof vector);
  return vector;
}

INLINE void store(float *values, floats vector) { memcpy(values, &vector, sizeof vector); }
INLINE floats all(float value) { return value - (floats){0}; }
INLINE floats to_floats(ints vector) { return __builtin_convertvector(vector, floats); }
