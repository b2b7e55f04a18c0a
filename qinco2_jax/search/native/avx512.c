/* The kernels for x86 processors with AVX-512 VBMI and VNNI: Ice Lake, Zen 4, and later ones. */
#include "kernels.h"
#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push( \
    __attribute__((target("fma,avx512f,avx512bw,avx512dq,avx512vbmi,avx512vnni"))), apply_to = function)
#else
#pragma GCC target("fma,avx512f,avx512bw,avx512dq,avx512vbmi,avx512vnni")
/* GCC 12's own headers draw these two warnings. */
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

#define LANES 16
#define TILE 8
#include "vectors.h"

INLINE __m512i load_64(const void *at) { return _mm512_loadu_si512(at); }
INLINE __m256i load_32(const void *at) { return _mm256_loadu_si256(at); }
INLINE floats load_halves(const uint16_t *at) { return _mm512_cvtph_ps(load_32(at)); }
INLINE ints load_shorts(const uint16_t *at) { return (ints)_mm512_cvtepu16_epi32(load_32(at)); }
INLINE floats lesser(floats left, floats right) { return _mm512_min_ps(left, right); }
INLINE float lowest(floats values) { return _mm512_reduce_min_ps(values); }
INLINE float total(floats values) { return _mm512_reduce_add_ps(values); }
INLINE uint32_t below(floats left, floats right) { return _mm512_cmplt_ps_mask(left, right); }

INLINE ints load_bytes(const uint8_t *at) {
  return (ints)_mm512_cvtepu8_epi32(_mm_loadu_si128((const void *)at));
}

INLINE void store_bytes(uint8_t *at, ints values) {
  _mm_storeu_si128((void *)at, _mm512_cvtepi32_epi8((__m512i)values));
}

INLINE __m256i sum_of_halves(__m512i shorts) {
  return _mm256_add_epi16(_mm512_castsi512_si256(shorts), _mm512_extracti64x4_epi64(shorts, 1));
}

/* As in avx2.c, but a register holds two pairs of codes, and another the tables of all four. */
INLINE void sum_block(const BlockTable *tables, int count, Block block, uint16_t (*sums)[BLOCK]) {
  const int64_t size = BLOCK * block.num_pairs;
  const __m512i nibble = _mm512_set1_epi8(15), zero = _mm512_setzero_si512();
  const __m512i low_tables = _mm512_mask_set1_epi8(zero, ~0ull << 32, 32);
  const __m512i high_tables = low_tables | _mm512_set1_epi8(16);
  __m512i both[ASKERS] = {zero, zero, zero, zero}, odd[ASKERS] = {zero, zero, zero, zero};
#pragma GCC unroll 2
  for (int64_t at = 0; at < size; at += LINE) {
    prefetch(block.ahead, at);
    const __m512i codes = at + LINE <= size ? load_64(block.codes + at)
                                            : _mm512_zextsi256_si512(load_32(block.codes + at));
    const __m512i low = (codes & nibble) | low_tables;
    const __m512i high = (_mm512_srli_epi16(codes, 4) & nibble) | high_tables;
#pragma GCC unroll 4
    for (int own = 0; own < count; own++) {
      const __m512i table = load_64(tables[own].bytes + at);
      __m512i values = _mm512_add_epi8(_mm512_permutexvar_epi8(low, table),
                                       _mm512_permutexvar_epi8(high, table));
      both[own] = _mm512_add_epi16(both[own], values);
      odd[own] = _mm512_add_epi16(odd[own], _mm512_srli_epi16(values, 8));
    }
  }
#pragma GCC unroll 4
  for (int own = 0; own < count; own++) {
    __m256i even = sum_of_halves(_mm512_sub_epi16(both[own], _mm512_slli_epi16(odd[own], 8)));
    __m512i odd_above = _mm512_slli_epi32(_mm512_cvtepu16_epi32(sum_of_halves(odd[own])), 16);
    _mm512_storeu_si512(sums[own], _mm512_cvtepu16_epi32(even) | odd_above);
  }
}

INLINE ints add_products(ints sum, ints column, int32_t four) {
  return (ints)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)column, _mm512_set1_epi32(four));
}

#include "byte_tile.h"

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Kernels avx512_kernels = {.name = "AVX-512", SHARED_KERNELS};
#endif
