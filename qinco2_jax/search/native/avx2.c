/* The kernels for x86 processors with AVX2, FMA and F16C: Haswell, Zen, and later ones. */
#include "kernels.h"
#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,f16c"))), apply_to = function)
#else
#pragma GCC target("avx2,fma,f16c")
#endif

#define LANES 8
#define TILE 6
#include "vectors.h"

typedef uint16_t shorts __attribute__((vector_size(32)));
/* Makes the compiler finish a sum here, and not spill registers to work on several at once. */
#define KEEP(value) __asm__ volatile("" : "+x"(value))

INLINE __m128i load_16(const void *at) { return _mm_loadu_si128(at); }
INLINE floats load_halves(const uint16_t *at) { return _mm256_cvtph_ps(load_16(at)); }
INLINE ints load_shorts(const uint16_t *at) { return (ints)_mm256_cvtepu16_epi32(load_16(at)); }
INLINE floats lesser(floats left, floats right) { return _mm256_min_ps(left, right); }

INLINE ints load_bytes(const uint8_t *at) {
  long long word;
  memcpy(&word, at, sizeof word);
  return (ints)_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(word));
}

INLINE void store_bytes(uint8_t *at, ints values) {
  __m128i halves = _mm_packus_epi32(_mm256_castsi256_si128((__m256i)values),
                                    _mm256_extracti128_si256((__m256i)values, 1));
  long long word = _mm_cvtsi128_si64(_mm_packus_epi16(halves, halves));
  memcpy(at, &word, sizeof word);
}

INLINE float lowest(floats values) {
  __m128 four = _mm_min_ps(_mm256_castps256_ps128(values), _mm256_extractf128_ps(values, 1));
  __m128 two = _mm_min_ps(four, _mm_movehl_ps(four, four));
  return _mm_min_ss(two, _mm_movehdup_ps(two))[0];
}

INLINE float total(floats values) {
  __m128 four = _mm256_castps256_ps128(values) + _mm256_extractf128_ps(values, 1);
  __m128 two = four + _mm_movehl_ps(four, four);
  return two[0] + two[1];
}

INLINE uint32_t below(floats left, floats right) {
  return (uint32_t)_mm256_movemask_ps(_mm256_cmp_ps(left, right, _CMP_LT_OQ));
}

INLINE __m256i look_up(const uint8_t *table, __m256i codes) {
  return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_16(table)), codes);
}

/* A shuffle looks up one code of all 32 rows. Two rows' bytes are added as one 16-bit number, and
   the odd rows' once more by themselves, so that the even rows' can be worked out at the end. */
INLINE void sum_block(const BlockTable *tables, int count, Block block, uint16_t (*sums)[BLOCK]) {
  const __m256i nibble = _mm256_set1_epi8(15);
  shorts both[ASKERS] = {{0}}, odd[ASKERS] = {{0}};
#pragma GCC unroll 2
  for (int64_t at = 0; at < BLOCK * block.num_pairs; at += BLOCK) {
    prefetch(block.ahead, at);
    const __m256i codes = _mm256_loadu_si256((const void *)(block.codes + at));
    const __m256i low = codes & nibble, high = _mm256_srli_epi16(codes, 4) & nibble;
#pragma GCC unroll 4
    for (int own = 0; own < count; own++) {
      const uint8_t *bytes = tables[own].bytes + at;
      const shorts values = (shorts)_mm256_add_epi8(look_up(bytes, low), look_up(bytes + 16, high));
      both[own] += values, odd[own] += values >> 8;
      KEEP(both[own]);
      KEEP(odd[own]);
    }
  }
#pragma GCC unroll 4
  for (int own = 0; own < count; own++) {
    const __m256i even = (__m256i)(both[own] - (odd[own] << 8)), others = (__m256i)odd[own];
    __m256i first = _mm256_unpacklo_epi16(even, others), second = _mm256_unpackhi_epi16(even, others);
    _mm256_storeu_si256((void *)sums[own], _mm256_permute2x128_si256(first, second, 0x20));
    _mm256_storeu_si256((void *)(sums[own] + 16), _mm256_permute2x128_si256(first, second, 0x31));
  }
}

/* Adds the products of one run to the sums. They are gathered in 16 bits, which takes half as many
   multiplications as 32 would. That overflows on the way, because of the matrix's offset of 64, but
   comes right once `offsets` is taken off. */
INLINE void multiply_run(const uint8_t *columns, const int8_t *rows, int64_t dim, int64_t length,
                         const int32_t *offsets, int32_t *sums, int64_t stride, int count, int width) {
  shorts own[TILE * 2];
#pragma GCC unroll 16
  for (int at = 0; at < count * width; at++) own[at] = (shorts)_mm256_set1_epi32(offsets[at / width]);
  for (int64_t axis = 0; axis < length; axis += 4) {
    const uintptr_t in_next_panel = (uintptr_t)columns + (uintptr_t)((dim + axis) * PANEL);
    if (count > 1) _mm_prefetch((const char *)in_next_panel, _MM_HINT_T1);
#pragma GCC unroll 8
    for (int row = 0; row < count; row++) {
      int32_t four;
      memcpy(&four, rows + row * dim + axis, sizeof four);
#pragma GCC unroll 8
      for (int part = 0; part < width; part++) {
        __m256i column = (__m256i)load_ints(columns + axis * PANEL + 4 * part * LANES);
        own[row * width + part] += (shorts)_mm256_maddubs_epi16(column, _mm256_set1_epi32(four));
        KEEP(own[row * width + part]);
      }
    }
  }
#pragma GCC unroll 16
  for (int at = 0; at < count * width; at++) {
    int32_t *target = sums + at / width * stride + at % width * LANES;
    ints sum = load_ints(target) + (ints)_mm256_madd_epi16((__m256i)own[at], _mm256_set1_epi16(1));
    memcpy(target, &sum, sizeof sum);
  }
}

/* Returns the sum of the first two of every four values, and writes that of the last two. */
INLINE int32_t sums_of_pairs(const int8_t *values, int64_t length, int32_t *second) {
  shorts pairs = {0};
  int64_t at = 0;
  for (; at + 32 <= length; at += 32)
    pairs += (shorts)_mm256_maddubs_epi16(_mm256_set1_epi8(1), (__m256i)load_ints(values + at));
  int32_t first = (int32_t)total(to_floats((ints)_mm256_madd_epi16((__m256i)pairs, _mm256_set1_epi32(1))));
  *second = (int32_t)total(to_floats((ints)pairs >> 16));
  for (; at < length; at += 4)
    first += values[at] + values[at + 1], *second += values[at + 2] + values[at + 3];
  return first;
}

INLINE void multiply_byte_tile(const uint8_t *panel, const int8_t *rows, int64_t dim, int32_t *sums,
                               int64_t stride, int count) {
  const int width = count == 1 ? PANEL / LANES : 2;
  for (int64_t start = 0; start < dim; start += RUN) {
    const int64_t length = dim - start < RUN ? dim - start : RUN;
    int32_t offsets[TILE], second;
    for (int row = 0; row < count; row++) {
      const int32_t first = sums_of_pairs(rows + row * dim + start, length, &second);
      offsets[row] = (int32_t)((uint32_t)(-64 * second) << 16 | (uint16_t)(-64 * first));
      for (int32_t *at = sums + row * stride; at < sums + row * stride + PANEL; at += LANES) {
        const ints sum = (load_ints(at) & -(start > 0)) + 64 * (first + second);
        memcpy(at, &sum, sizeof sum);
      }
    }
    for (int first = 0; first < PANEL; first += width * LANES)
      multiply_run(panel + start * PANEL + 4 * first, rows + start, dim, length, offsets, sums + first,
                   stride, count, width);
  }
}

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Kernels avx2_kernels = {.name = "AVX2", SHARED_KERNELS};
#endif
