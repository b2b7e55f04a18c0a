/* Holds each instruction set's kernels against the portable ones, which native_cases.py holds
   against NumPy. It needs no Python, so an emulator can run it for another processor. */
#include <stdio.h>
#include <stdlib.h>

#include "kernels.h"

enum { SIZE = 1 << 16, ROWS = 11 };

static float values[SIZE], results[2][SIZE];
static uint8_t bytes[SIZE], small[SIZE], centroids[SIZE];
static int8_t points[SIZE];
static uint16_t halves[SIZE];
static uint32_t words[BLOCK];

/* Writes what every kernel gives for `dim` values, and returns how many numbers that is. */
static int run(const Kernels *own, int dim, float *start) {
  float *out = start;
  *out++ = own->dot(values, values + 999, dim);
  *out++ = own->distance(values, values + 999, 0.7f, dim);
  for (int type = FLOAT16; type <= INT8; type++, out += dim)
    own->widen(type == FLOAT16 ? (void *)halves : (void *)bytes, type, dim, out);
  own->add(values, dim, out - dim);
  own->multiply(&(Matrix){values, values + 7, 2, dim, FLOAT32}, values + 1, ROWS, out);
  out += ROWS * 2 * PANEL;
  own->multiply(&(Matrix){halves, values + 7, 2, dim, FLOAT16}, values + 1, ROWS, out);
  out += ROWS * 2 * PANEL;
  int32_t sums[ROWS * PANEL];
  own->multiply_bytes(&(Matrix){centroids, NULL, 1, 4 * dim, UINT8}, points, ROWS, sums);
  own->scale_sums(sums, 99, values, ROWS * PANEL, out);
  own->score_lists(out, values, -2, ROWS * PANEL);
  out += ROWS * PANEL;
  *out = own->least(values + dim, 3 * PANEL);
  out[1] = (float)(own->below_in_panel(values + dim, 0.1f) % 997);
  out += 2;
  const Decoding tables = {.groups = values, .num_codes = 3, .num_additive = 1, .codebook_size = dim,
                         .group_dim = 3};
  own->fill_table(&tables, values + 5, -2, dim, out);
  out += 3 * dim;
  const TableRows rows = {values, 2 * dim, 16, 16};
  *out++ = own->low_sum(rows, 2);
  static uint8_t rounded[SIZE];
  const Rounding rounding = own->round_rows(rows, 127, rounded);
  for (int at = 0; at < 32 * dim; at += 7) *out++ = rounded[at];
  BlockTable tables_of[ASKERS];
  for (int at = 0; at < ASKERS; at++)
    tables_of[at] = (BlockTable){rounded, rounding.step, 3, {rounding.least + (float)at, 2}};
  static uint8_t other[SIZE];
  tables_of[1].bytes = memcpy(other, small, 32 * (size_t)dim), tables_of[2].step *= 2;
  memset(other + 32 * dim, 0, 32);
  for (int count = 1; count <= ASKERS; count++) {
    uint32_t masks[ASKERS];
    own->block_costs(tables_of, count, (Block){bytes, bytes, words, dim}, (float(*)[BLOCK])out, masks);
    out += count * BLOCK;
    for (int at = 0; at < count * BLOCK; at++) *out++ = (float)(masks[at / BLOCK] >> at % BLOCK & 1);
  }
  for (int bits = 1; bits <= 8; bits *= 2) {
    uint8_t numbers[CHAIN + 32 * PANEL] = {0};
    own->unpack(bytes, dim, bits, numbers + CHAIN);
    *out++ = own->chain_dot(numbers + CHAIN, 32 * PANEL, values);
  }
  return (int)(out - start);
}

int main(void) {
  for (int at = 0; at < SIZE; at++) {
    values[at] = (float)(rand() % 2001 - 1000) / 1024;
    bytes[at] = (uint8_t)rand(), small[at] = (uint8_t)(rand() % 128);
    centroids[at] = (uint8_t)(64 + 18 - rand() % 8), points[at] = (int8_t)(27 - rand() % 8); /* nearly the longest */
    halves[at] = (uint16_t)(rand() % 0x3C00 | (rand() & 0x8000));
  }
  for (int row = 0; row < BLOCK; row++) words[row] = 0x3F000000u + (uint32_t)(rand() % 1200);
  for (int64_t set = 0; qj_instruction_set(set); set++) {
    qj_use_instruction_set(set);
    for (int dim = 1; dim < 200; dim += 1 + dim / 4) {
      int count = run(&portable_kernels, dim, results[0]);
      run(kernels, dim, results[1]);
      for (int at = 0; at < count; at++)
        if (!(fabsf(results[0][at] - results[1][at]) <= 0.01f + 1e-4f * fabsf(results[0][at]))) {
          printf("%s differs at %d of %d, for %d values\n", kernels->name, at, count, dim);
          return 1;
        }
    }
    printf("%s agrees.\n", kernels->name);
  }
  return 0;
}
