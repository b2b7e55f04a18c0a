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
  __m128i shorts = _mm_packus_epi32(_mm256_castsi256_si128((__m256i)values),
                                    _mm256_extracti128_si256((__m256i)values, 1));
  long long word = _mm_cvtsi128_si64(_mm_packus_epi16(shorts, shorts));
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
  __m256i both[ASKERS] = {{0}}, odd[ASKERS] = {{0}};
#pragma GCC unroll 2
  for (int64_t at = 0; at < BLOCK * block.num_pairs; at += BLOCK) {
    prefetch(block.ahead, at);
    const __m256i codes = _mm256_loadu_si256((const void *)(block.codes + at));
    const __m256i low = codes & nibble, high = _mm256_srli_epi16(codes, 4) & nibble;
#pragma GCC unroll 4
    for (int own = 0; own < count; own++) {
      const uint8_t *bytes = tables[own].bytes + at;
      __m256i values = _mm256_add_epi8(look_up(bytes, low), look_up(bytes + 16, high));
      both[own] = _mm256_add_epi16(both[own], values);
      odd[own] = _mm256_add_epi16(odd[own], _mm256_srli_epi16(values, 8));
    }
  }
#pragma GCC unroll 4
  for (int own = 0; own < count; own++) {
    __m256i even = _mm256_sub_epi16(both[own], _mm256_slli_epi16(odd[own], 8));
    __m256i first = _mm256_unpacklo_epi16(even, odd[own]), second = _mm256_unpackhi_epi16(even, odd[own]);
    _mm256_storeu_si256((void *)sums[own], _mm256_permute2x128_si256(first, second, 0x20));
    _mm256_storeu_si256((void *)(sums[own] + 16), _mm256_permute2x128_si256(first, second, 0x31));
  }
}

/* The matrix has only 7 bits, so the sum of two products fits in 16. */
INLINE ints add_products(ints sum, ints column, int32_t four) {
  __m256i pairs = _mm256_maddubs_epi16((__m256i)column, _mm256_set1_epi32(four));
  return sum + (ints)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
}

#include "byte_tile.h"

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Kernels avx2_kernels = {.name = "AVX2", SHARED_KERNELS};
#endif
