/* The scan of rows whose codes take a byte or two each.

   A row is first costed from its head alone, as if its tail codes summed to `hope`. Only if it then
   beats the shortlist's worst is its tail read. */
#include "query.h"

enum {
  CHUNK = 256,  /* rows that are scanned before the shortlist's worst cost is read again */
  AHEAD = 1280, /* bytes that are fetched before they are needed */
};

/* The rows of a chunk that may win, with their costs if their tails sum to `hope`. */
typedef struct {
  int64_t count, rows[CHUNK];
  float costs[CHUNK];
} Picked;

static int64_t num_head(const Decoding *tables, const Planes *segment) {
  return tables->num_codes - segment->num_tail;
}

static int64_t width_of(const Decoding *tables, const Planes *segment) {
  return num_head(tables, segment) + tables->num_scales + tables->num_norms;
}

/* Whether a row is eight byte codes, and then a scale, a norm, or one of each. */
static bool is_usual(const Decoding *tables, const Planes *segment) {
  return tables->code_bytes == 1 && num_head(tables, segment) == HEAD_CODES && !segment->words &&
         tables->num_norms <= 1 && tables->num_scales + tables->num_norms > 0;
}

/* Column `place` of a matrix of codes. A damaged code still lies inside a table of `size` values. */
INLINE int64_t code_at(const Decoding *tables, const uint8_t *codes, int64_t place, int64_t size) {
  if (tables->code_bytes == 1) return codes[place];
  uint16_t code;
  memcpy(&code, codes + 2 * place, sizeof code);
  return code < size ? code : 0;
}

/* Added in pairs, so that no addition waits for many others. */
INLINE float sum_of_eight(const float *table, const uint8_t *codes) {
  float sums[4];
  for (int pair = 0; pair < 4; pair++, table += 2 * LEVELS, codes += 2)
    sums[pair] = table[codes[0]] + table[LEVELS + codes[1]];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* The look-ups of `count` codes from `start` on, of which the first is the row's code `column`. */
INLINE float sum_of_codes(const Query *query, const uint8_t *codes, int64_t start, int64_t column,
                          int64_t count) {
  const float *table = query->table + column * query->stride;
  float sum = 0;
  int64_t at = 0;
  for (; query->tables->code_bytes == 1 && at + 8 <= count; at += 8)
    sum += sum_of_eight(table + at * LEVELS, codes + start + at);
  for (; at < count; at++)
    sum += table[at * query->stride + code_at(query->tables, codes, start + at, query->stride)];
  return sum;
}

INLINE float sum_of_head(const Query *query, const Planes *segment, int64_t row) {
  const int64_t start = row * width_of(query->tables, segment);
  return sum_of_codes(query, segment->entries, start, 0, num_head(query->tables, segment));
}

INLINE float sum_of_tail(const Query *query, const Planes *segment, int64_t row) {
  const int64_t count = segment->num_tail;
  return sum_of_codes(query, segment->tails, row * count, num_head(query->tables, segment), count);
}

float sum_of_row(const Query *query, const Planes *segment, int64_t row) {
  if (segment->blocks) return sum_of_block_row(query, segment, row);
  return sum_of_head(query, segment, row) + sum_of_tail(query, segment, row);
}

/* `sum` times the row's scale, plus its norms. */
INLINE float scaled(const Decoding *tables, const Planes *segment, int64_t row, float sum) {
  if (segment->words) {
    uint32_t word = segment->words[row];
    float scale = float_of_bits(((word & SCALE_MASK) << SCALE_SHIFT) + SCALE_BIAS);
    return sum * scale + float_of_bits(word & (uint32_t)NORM_MASK);
  }
  int64_t place = row * width_of(tables, segment) + num_head(tables, segment);
  if (tables->num_scales) sum *= tables->levels[code_at(tables, segment->entries, place++, LEVELS)];
  for (int64_t column = 1; column <= tables->num_norms; column++)
    sum += tables->levels[column * LEVELS + code_at(tables, segment->entries, place++, LEVELS)];
  return sum;
}

float cost_of_row(const Query *query, const Planes *segment, int64_t row, ListTerms terms) {
  return scaled(query->tables, segment, row, sum_of_row(query, segment, row) + terms.inner) + terms.outer;
}

bool is_zero_vector(const Decoding *tables, const Planes *segment, int64_t row) {
  if (segment->words) return segment->words[row] & MARK;
  int64_t last = (row + 1) * width_of(tables, segment) - 1;
  return code_at(tables, segment->entries, last, LEVELS) == ZERO_VECTOR;
}

/* What the first pass over usual rows needs. Held by value, it stays in registers. */
typedef struct {
  const float *table, *levels;
  const uint8_t *entries;
  int64_t width;
  float inner, bound;
} Pass;

/* A row with only a scale or only a norm has one last column, which is looked up as both. The
   levels of the one that it lacks are all 1 for a scale, and all 0 for a norm. */
INLINE int64_t pick_if_hopeful(Pass pass, int64_t row, Picked *picked, int64_t count) {
  const uint8_t *entry = pass.entries + row * pass.width;
  float sum = sum_of_eight(pass.table, entry) + pass.inner;
  float cost = sum * pass.levels[entry[HEAD_CODES]] + pass.levels[LEVELS + entry[pass.width - 1]];
  if (!(cost < pass.bound)) return count;
  picked->rows[count] = row, picked->costs[count] = cost;
  return count + 1;
}

static int64_t pick_each(Pass pass, Range rows, Picked *picked) {
  int64_t count = 0;
  for (int64_t row = rows.start; row < rows.stop; row++) {
    prefetch(pass.entries, row * pass.width + AHEAD);
    count = pick_if_hopeful(pass, row, picked, count);
  }
  return count;
}

static int64_t pick_allowed(Pass pass, RowSet allowed, Picked *picked) {
  int64_t count = 0;
  for (int64_t at = 0; at < allowed.count; at++) prefetch(pass.entries, allowed.rows[at] * pass.width);
  for (int64_t at = 0; at < allowed.count; at++)
    count = pick_if_hopeful(pass, allowed.rows[at], picked, count);
  return count;
}

static void pick_usual(const Asker *asker, const Visit *visit, Range chunk, float hope,
                       Picked *picked) {
  const Query *query = asker->query;
  const Planes *segment = visit->segment;
  const Pass pass = {query->table, query->tables->levels, segment->entries,
                     width_of(query->tables, segment), asker->terms.inner + hope,
                     query->kept.bound - asker->terms.outer};
  if (segment->allowed_offsets) {
    const RowSet allowed = {segment->allowed.rows + chunk.start, chunk.stop - chunk.start};
    picked->count = pick_allowed(pass, allowed, picked);
  } else {
    picked->count = pick_each(pass, chunk, picked);
  }
}

static void pick_any(const Asker *asker, const Visit *visit, Range chunk, float hope,
                     Picked *picked) {
  const Query *query = asker->query;
  const Planes *segment = visit->segment;
  const float bound = query->kept.bound - asker->terms.outer;
  picked->count = 0;
  for (int64_t at = chunk.start; at < chunk.stop; at++) {
    int64_t row = segment->allowed_offsets ? segment->allowed.rows[at] : at;
    float cost = -INFINITY;
    if (hope > -INFINITY)
      cost = scaled(query->tables, segment, row,
                    sum_of_head(query, segment, row) + asker->terms.inner + hope);
    picked->rows[picked->count] = row, picked->costs[picked->count] = cost;
    picked->count += cost < bound;
  }
}

static void offer_picked(const Asker *asker, const Visit *visit, const Picked *picked) {
  const Query *query = asker->query;
  const Planes *segment = visit->segment;
  for (int64_t at = 0; at < picked->count; at++) {
    int64_t row = picked->rows[at];
    float cost = picked->costs[at] + asker->terms.outer;
    if (segment->num_tail && cost < query->kept.bound) {
      float sum = sum_of_head(query, segment, row) + asker->terms.inner;
      sum += sum_of_tail(query, segment, row);
      cost = scaled(query->tables, segment, row, sum) + asker->terms.outer;
    }
    offer(asker, visit, row, cost);
  }
}

void scan_rows(const Asker *asker, const Visit *visit) {
  Shortlist *kept = &asker->query->kept;
  const float hope = visit->segment->num_tail ? asker->query->hope : 0;
  const bool is_quick = is_usual(asker->query->tables, visit->segment) && hope > -INFINITY;
  Picked picked;
  for (int64_t start = visit->range.start; start < visit->range.stop; start += CHUNK) {
    Range chunk = {start, start + CHUNK < visit->range.stop ? start + CHUNK : visit->range.stop};
    if (kept->count > kept->keep + kept->keep / 4) cut(kept); /* which lowers its bound */
    (is_quick ? pick_usual : pick_any)(asker, visit, chunk, hope, &picked);
    offer_picked(asker, visit, &picked);
  }
}

void prepare_rows(Query *query) {
  const Decoding *tables = query->tables;
  query->hope = -INFINITY;
  if (tables->num_codes <= HEAD_CODES || !(query->search->tail_margin < INFINITY)) return;
  const TableRows tail = {query->table + HEAD_CODES * query->stride, tables->num_codes - HEAD_CODES,
                          tables->codebook_size, query->stride};
  query->hope = kernels->low_sum(tail, (float)query->search->tail_margin);
}
