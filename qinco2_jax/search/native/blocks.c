/* The scan of 4-bit codes, which lie in blocks of 32 rows.

   A query's table is rounded to bytes, so that a shuffle looks up one code of a whole block. After
   its first lists, a query judges whether that rounding is small beside the differences between its
   best costs. If not, it starts again, and the bytes then only rule out rows that are too far
   behind for a likely rounding to explain. The others are summed from the table of floats. So a
   coarse rounding costs time, and not accuracy.

   A list may begin and end in the middle of a block. */
#include "query.h"

enum { AHEAD = 2 }; /* blocks between the one that is summed and the one that is fetched */

static int64_t pairs_of(const Decoding *tables) { return (tables->num_codes + 1) / 2; }

void prepare_blocks(Query *query) {
  const int64_t count = query->tables->num_codes;
  /* Two values must fit in a byte, and a row's sum in 16 bits. */
  const int64_t top = UINT16_MAX / count < 127 ? UINT16_MAX / count : 127;
  const TableRows rows = {query->table, count, query->tables->codebook_size, query->stride};
  query->rounding = kernels->round_rows(rows, (float)top, query->table_bytes);
  query->coarsest = fmaxf(query->coarsest, query->rounding.step);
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

/* Codes of b bits a dimension err by about 2^-b of the range of the best costs. The rounding of a
   sum may be 0.4 of that, which adds 8% to it, or twice as much if a re-ranking follows. */
bool judge_rounding(Query *query) {
  const Search *search = query->search;
  const Candidate *items = query->kept.items;
  query->tolerance = 0;
  if (query->kept.count < JUDGED) return false;
  sort_part(query->kept.items, query->kept.count, JUDGED - 1, JUDGED);
  sort_part(query->kept.items, JUDGED - 1, 2, 3);
  const float count = (float)query->tables->num_codes, range = items[JUDGED - 1].cost - items[2].cost;
  const float error = range * exp2f(-4 * fminf(count / (float)query->tables->dim, 1));
  const float share = search->keep > search->num_results ? 0.8f : 0.4f;
  if (error < INFINITY) query->tolerance = share * error / sqrtf(count / 12);
  return query->coarsest < query->tolerance;
}

static bool trusts_bytes(const Query *query) { return query->rounding.step < query->tolerance; }

static BlockTable table_of(const Asker *asker) {
  const Query *query = asker->query;
  const Rounding rounding = query->rounding;
  /* This is 3.5 standard deviations of the sum of the roundings, each of up to half a step. */
  const float doubt = trusts_bytes(query) ? 0 : rounding.step * sqrtf((float)query->tables->num_codes);
  const ListTerms terms = {asker->terms.inner + rounding.least - doubt, asker->terms.outer};
  return (BlockTable){query->table_bytes, rounding.step, query->kept.bound, terms};
}

static void offer_block(const Asker *asker, const Visit *visit, int64_t first, uint32_t mask,
                        const float *costs) {
  Query *query = asker->query;
  const bool is_trusted = trusts_bytes(query);
  for (; mask; mask &= mask - 1) {
    const int64_t at = __builtin_ctz(mask), row = first + at;
    offer(asker, visit, row, is_trusted ? costs[at] : cost_of_row(query, visit->segment, row, asker->terms));
  }
}

void scan_blocks(const Asker *askers, int count, const Visit *visit) {
  const Planes *segment = visit->segment;
  const int64_t pairs = pairs_of(askers->query->tables);
  BlockTable tables[ASKERS];
  for (int at = 0; at < count; at++) tables[at] = table_of(askers + at);
  for (Range rest = visit->range; rest.start < rest.stop;) {
    uint32_t mask, hopeful[ASKERS], last_words[BLOCK];
    float costs[ASKERS][BLOCK];
    const int64_t first = next_block(segment, &rest, &mask), ahead = row_ahead(visit, first, rest);
    Block block = {segment->blocks + first * pairs, segment->blocks + ahead * pairs,
                   segment->words + first, pairs};
    if (first + BLOCK > segment->rows) { /* the codes fill the last block, but the words do not */
      memset(last_words, 0, sizeof last_words);
      block.words = memcpy(last_words, block.words, (size_t)(segment->rows - first) * sizeof mask);
    }
    prefetch_all(segment->words, ahead * (int64_t)sizeof mask, sizeof last_words);
    kernels->block_costs(tables, count, block, costs, hopeful);
    for (int at = 0; at < count; at++) {
      if (!(hopeful[at] & mask)) continue;
      offer_block(askers + at, visit, first, hopeful[at] & mask, costs[at]);
      tables[at] = table_of(askers + at);
    }
  }
}
