/* The kernels for 64-bit ARM processors, all of which have NEON. */
#include "kernels.h"
#ifdef __aarch64__
#include <arm_neon.h>

#define LANES 4
#define TILE 8
#include "vectors.h"

INLINE ints load_shorts(const uint16_t *at) { return (ints)vmovl_u16(vld1_u16(at)); }
INLINE floats lesser(floats left, floats right) { return vminq_f32(left, right); }
INLINE float lowest(floats values) { return vminvq_f32(values); }
INLINE float total(floats values) { return vaddvq_f32(values); }

INLINE floats load_halves(const uint16_t *at) {
  return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(at)));
}

INLINE ints load_bytes(const uint8_t *at) {
  uint32_t four;
  memcpy(&four, at, sizeof four);
  return (ints)vmovl_u16(vget_low_u16(vmovl_u8(vcreate_u8(four))));
}

INLINE void store_bytes(uint8_t *at, ints values) {
  uint16x4_t shorts = vmovn_u32((uint32x4_t)values);
  uint32_t four = vget_lane_u32(vreinterpret_u32_u8(vmovn_u16(vcombine_u16(shorts, shorts))), 0);
  memcpy(at, &four, sizeof four);
}

INLINE uint32_t below(floats left, floats right) {
  return vaddvq_u32(vcltq_f32(left, right) & (uint32x4_t){1, 2, 4, 8});
}

/* A table look-up serves one code of 16 rows. */
INLINE void sum_block(const BlockTable *tables, int count, Block block, uint16_t (*sums)[BLOCK]) {
  uint16x8_t parts[ASKERS][4] = {{{0}}};
  for (int64_t at = 0; at < BLOCK * block.num_pairs; at += BLOCK) {
    prefetch(block.ahead, at);
#pragma GCC unroll 2
    for (int half = 0; half < 2; half++) {
      const uint8x16_t codes = vld1q_u8(block.codes + at + 16 * half), low = codes & 15, high = codes >> 4;
#pragma GCC unroll 4
      for (int own = 0; own < count; own++) {
        const uint8_t *bytes = tables[own].bytes + at;
        uint8x16_t values = vqtbl1q_u8(vld1q_u8(bytes), low) + vqtbl1q_u8(vld1q_u8(bytes + 16), high);
        parts[own][2 * half] = vaddw_u8(parts[own][2 * half], vget_low_u8(values));
        parts[own][2 * half + 1] = vaddw_high_u8(parts[own][2 * half + 1], values);
      }
    }
  }
  for (int own = 0; own < count; own++)
    for (int part = 0; part < 4; part++) vst1q_u16(sums[own] + 8 * part, parts[own][part]);
}

/* The matrix has only 7 bits, so its bytes read the same as signed ones, and the sum of two
   products fits in 16 bits. */
INLINE ints add_products(ints sum, ints column, int32_t four) {
  int8x16_t left = (int8x16_t)column, right = vreinterpretq_s8_s32(vdupq_n_s32(four));
  int16x8_t pairs =
      vpaddq_s16(vmull_s8(vget_low_s8(left), vget_low_s8(right)), vmull_high_s8(left, right));
  return (ints)vpadalq_s16((int32x4_t)sum, pairs);
}

#include "byte_tile.h"

#include "loops.h"

const Kernels neon_kernels = {.name = "NEON", SHARED_KERNELS};
#endif
