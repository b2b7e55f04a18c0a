/* The kernels for any processor. The compiler uses what vector instructions it may assume. */
#define LANES 4
#define TILE 4
#include "vectors.h"

INLINE ints load_bytes(const uint8_t *at) { return (ints){at[0], at[1], at[2], at[3]}; }
INLINE ints load_shorts(const uint16_t *at) { return (ints){at[0], at[1], at[2], at[3]}; }

INLINE void store_bytes(uint8_t *at, ints values) {
  for (int lane = 0; lane < LANES; lane++) at[lane] = (uint8_t)values[lane];
}

/* A float16's bits, moved to their places in a float32, lack only a factor of 2^112. */
INLINE floats load_halves(const uint16_t *at) {
  ints bits = load_shorts(at);
  ints size = (ints)((floats)((bits & 0x7FFF) << 13) * 0x1p112f);
  ints is_special = (bits & 0x7C00) == 0x7C00; /* an infinity or a NaN */
  return (floats)(size | (is_special & 0x7F800000) | ((bits > 0x7FFF) & INT32_MIN));
}

INLINE floats lesser(floats left, floats right) {
  ints is_left = left < right;
  return (floats)(((ints)left & is_left) | ((ints)right & ~is_left));
}

INLINE float lowest(floats v) {
  floats pairs = lesser(v, (floats){v[2], v[3], v[0], v[1]});
  return pairs[0] < pairs[1] ? pairs[0] : pairs[1];
}

INLINE float total(floats v) { return (v[0] + v[2]) + (v[1] + v[3]); }

INLINE uint32_t below(floats left, floats right) {
  ints bits = (left < right) & (ints){1, 2, 4, 8};
  return (uint32_t)(bits[0] | bits[1] | bits[2] | bits[3]);
}

INLINE void sum_block(const BlockTable *tables, int count, Block block, uint16_t (*sums)[BLOCK]) {
  prefetch_all(block.ahead, 0, BLOCK * block.num_pairs);
  for (int own = 0; own < count; own++)
    for (int row = 0; row < BLOCK; row++) {
      uint32_t sum = 0;
      for (int64_t pair = 0; pair < block.num_pairs; pair++) {
        const uint8_t codes = block.codes[BLOCK * pair + row], *values = tables[own].bytes + 32 * pair;
        sum += (uint32_t)(values[codes & 15] + values[16 + (codes >> 4)]);
      }
      sums[own][row] = (uint16_t)sum;
    }
}

INLINE void multiply_byte_tile(const uint8_t *panel, const int8_t *rows, int64_t dim,
                               int32_t *restrict sums, int64_t stride, int count) {
  for (int row = 0; row < count; row++, sums += stride, rows += dim) {
    memset(sums, 0, PANEL * sizeof *sums);
    for (int64_t axis = 0; axis < dim; axis += 4)
      for (int at = 0; at < PANEL; at++)
        for (int next = 0; next < 4; next++)
          sums[at] += panel[axis * PANEL + 4 * at + next] * rows[axis + next];
  }
}

#include "loops.h"

const Kernels portable_kernels = {.name = "portable", SHARED_KERNELS};
