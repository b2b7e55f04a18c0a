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
INLINE void sum_block(const BlockTable *table, const uint8_t *block, const uint8_t *ahead,
                      uint16_t *sums) {
  const int64_t size = BLOCK * table->num_pairs;
  const __m512i nibble = _mm512_set1_epi8(15), zero = _mm512_setzero_si512();
  const __m512i low_tables = _mm512_mask_set1_epi8(zero, ~0ull << 32, 32);
  const __m512i high_tables = low_tables | _mm512_set1_epi8(16);
  __m512i both = zero, odd = zero;
#pragma GCC unroll 4
  for (int64_t at = 0; at < size; at += LINE) {
    prefetch(ahead, at);
    __m512i codes = at + LINE <= size ? load_64(block + at)
                                      : _mm512_zextsi256_si512(load_32(block + at));
    __m512i tables = load_64(table->bytes + at), shifted = _mm512_srli_epi16(codes, 4);
    __m512i values = _mm512_add_epi8(_mm512_permutexvar_epi8((codes & nibble) | low_tables, tables),
                                     _mm512_permutexvar_epi8((shifted & nibble) | high_tables, tables));
    both = _mm512_add_epi16(both, values);
    odd = _mm512_add_epi16(odd, _mm512_srli_epi16(values, 8));
  }
  __m256i even = sum_of_halves(_mm512_sub_epi16(both, _mm512_slli_epi16(odd, 8)));
  __m512i odd_above = _mm512_slli_epi32(_mm512_cvtepu16_epi32(sum_of_halves(odd)), 16);
  _mm512_storeu_si512(sums, _mm512_cvtepu16_epi32(even) | odd_above);
}

INLINE ints add_products(ints sum, ints column, int32_t four) {
  return (ints)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)column, _mm512_set1_epi32(four));
}

#include "byte_tile.h"

/* Eight rows fit in two registers. A shuffle makes a 64-bit word of each of their columns, and
   swapping ever larger blocks of the 8 x 8 words then gives each column of 64 rows a register. */
INLINE void load_columns(const uint8_t *rows, int64_t width, const uint8_t *order, __m512i *words) {
  const __m512i places = _mm512_set_epi64(7, 6, 5, 4, 3, 2, 1, 0);
#pragma GCC unroll 8
  for (int group = 0; group < 8; group++) {
    const uint8_t *start = rows + 8 * group * width;
    words[group] = _mm512_permutex2var_epi8(load_64(start), load_64(order), load_64(start + LINE));
  }
#pragma GCC unroll 3
  for (int size = 1; size < 8; size *= 2) {
    __m512i low = places + (((places & size) != 0) & (8 - size)), high = low + size;
#pragma GCC unroll 8
    for (int first = 0; first < 8; first++) {
      if (first & size) continue;
      __m512i left = words[first], right = words[first + size];
      words[first] = _mm512_permutex2var_epi64(left, low, right);
      words[first + size] = _mm512_permutex2var_epi64(left, high, right);
    }
  }
}

INLINE __m512i look_up(const uint8_t *table, __m512i codes) {
  __m512i low = _mm512_permutex2var_epi8(load_64(table), codes, load_64(table + 64));
  __m512i high = _mm512_permutex2var_epi8(load_64(table + 128), codes, load_64(table + 192));
  return _mm512_mask_blend_epi8(_mm512_movepi8_mask(codes), low, high);
}

static uint64_t sift(const Sieve *sieve, const uint8_t *rows, int64_t width, float inner,
                     float bound) {
  __m512i columns[8], first = _mm512_setzero_si512(), second = first;
  uint16_t sums[SIEVE_ROWS];
  uint8_t scales[SIEVE_ROWS], norms[SIEVE_ROWS];
  load_columns(rows, width, sieve->orders[0], columns);
#pragma GCC unroll 8
  for (int column = 0; column < HEAD_CODES; column++) {
    __m512i values = look_up(sieve->codes[column], columns[column]);
    first = _mm512_add_epi16(first, _mm512_cvtepu8_epi16(_mm512_castsi512_si256(values)));
    second = _mm512_add_epi16(second, _mm512_cvtepu8_epi16(_mm512_extracti64x4_epi64(values, 1)));
  }
  _mm512_storeu_si512(sums, first);
  _mm512_storeu_si512(sums + SIEVE_ROWS / 2, second);
  load_columns(rows, width, sieve->orders[1], columns);
  _mm512_storeu_si512(scales, look_up(sieve->scales, columns[0]));
  _mm512_storeu_si512(norms, look_up(sieve->norms, columns[1]));
  const Rounding codes = sieve->of_codes, by_scale = sieve->of_scales, by_norm = sieve->of_norms;
  uint64_t losers = 0;
#pragma GCC unroll 4
  for (int row = 0; row < SIEVE_ROWS; row += LANES) {
    floats sum = to_floats(load_shorts(sums + row)) * codes.step + (codes.least + inner);
    floats scale = to_floats(load_bytes(scales + row)) * by_scale.step + by_scale.least;
    floats norm = to_floats(load_bytes(norms + row)) * by_norm.step + by_norm.least;
    /* No scale is negative. Times a negative sum, a bound from below needs it rounded up. */
    floats higher = scale + (1.02f * by_scale.step + 8e-5f * fabsf(by_scale.least));
    scale = _mm512_mask_blend_ps((__mmask16)below(sum, all(0)), scale, higher);
    losers |= (uint64_t)below(all(bound), sum * scale + norm) << row;
  }
  return ~losers;
}

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Kernels avx512_kernels = {.name = "AVX-512", SHARED_KERNELS, .sieve = sift};
#endif
