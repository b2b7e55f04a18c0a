/* The scan of 4-bit codes, which lie in blocks of 32 rows.

   A query's table is rounded to bytes, so that a shuffle looks up one code of a whole block. The
   bytes only rule out rows that are too far behind for any rounding to explain. The others are
   summed again from the table of floats, so a coarse rounding costs time, and not accuracy.

   A list may begin and end in the middle of a block. */
#include "query.h"

enum { AHEAD = 2 }; /* blocks between the one that is summed and the one that is fetched */

static int64_t pairs_of(const Decoding *tables) { return (tables->num_codes + 1) / 2; }

void prepare_blocks(Query *query) {
  const int64_t count = query->tables->num_codes;
  /* Two values must fit in a byte, and a row's sum in 16 bits. */
  const int64_t top = UINT16_MAX / count < 127 ? UINT16_MAX / count : 127;
  const TableRows rows = {query->table, count, query->tables->codebook_size, query->stride};
  Rounding rounding = kernels->round_rows(rows, (float)top, query->table_bytes);
  /* Allow for 3.5 standard deviations of the sum of the roundings, each of up to half a step. */
  rounding.least -= rounding.step * sqrtf((float)count);
  query->block_table = (BlockTable){query->table_bytes, pairs_of(query->tables), rounding};
}

float sum_of_block_row(const Query *query, const Planes *segment, int64_t row) {
  const int64_t pairs = pairs_of(query->tables);
  const uint8_t *codes = segment->blocks + row / BLOCK * BLOCK * pairs + row % BLOCK;
  float low = 0, high = 0;
  for (int64_t at = 0; at < BLOCK * pairs; at += BLOCK) {
    low += query->table[at + (codes[at] & 15)];
    high += query->table[at + 16 + (codes[at] >> 4)];
  }
  return low + high;
}

/* The first row of the next block that the visit has rows in, with a bit in `mask` for each. */
static int64_t next_block(const Planes *segment, Range *rest, uint32_t *mask) {
  if (!segment->allowed_offsets) {
    const int64_t first = rest->start / BLOCK * BLOCK;
    *mask = ~0u << (rest->start - first);
    if (rest->stop - first < BLOCK) *mask &= (1u << (rest->stop - first)) - 1;
    rest->start = first + BLOCK;
    return first;
  }
  const int64_t *rows = segment->allowed.rows, first = rows[rest->start] / BLOCK * BLOCK;
  for (*mask = 0; rest->start < rest->stop && rows[rest->start] < first + BLOCK; rest->start++)
    *mask |= 1u << (rows[rest->start] & (BLOCK - 1));
  return first;
}

/* The first row of the block to fetch: one further on in this list, or else in the next. */
static int64_t row_ahead(const Visit *visit, int64_t first, Range rest) {
  const Planes *segment = visit->segment;
  int64_t row = first + AHEAD * BLOCK;
  if (segment->allowed_offsets)
    row = segment->allowed.rows[rest.start < segment->allowed.count ? rest.start : 0];
  else if (row >= rest.stop)
    row = visit->next_row + (row - rest.stop) / BLOCK * BLOCK;
  return row < segment->rows ? row / BLOCK * BLOCK : 0;
}

bool scan_blocks(Query *query, const Visit *visit) {
  const Planes *segment = visit->segment;
  const int64_t pairs = query->block_table.num_pairs;
  bool is_useful = false;
  for (Range rest = visit->range; rest.start < rest.stop;) {
    uint32_t mask, last_words[BLOCK];
    const int64_t first = next_block(segment, &rest, &mask), ahead = row_ahead(visit, first, rest);
    const uint32_t *words = segment->words + first;
    if (first + BLOCK > segment->rows) { /* the codes fill the last block, but the words do not */
      memset(last_words, 0, sizeof last_words);
      words = memcpy(last_words, words, (size_t)(segment->rows - first) * sizeof *words);
    }
    prefetch_all(segment->words, ahead * (int64_t)sizeof *words, sizeof last_words);
    mask &= kernels->hopeful_rows(&query->block_table, segment->blocks + first * pairs, words,
                                  visit->terms, heap_bound(query->kept),
                                  segment->blocks + ahead * pairs);
    for (; mask; mask &= mask - 1) {
      const int64_t row = first + __builtin_ctz(mask);
      is_useful |= offer(query, visit, row, cost_of_row(query, segment, row, visit->terms));
    }
  }
  return is_useful;
}
