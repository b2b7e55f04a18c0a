/* The kernels that are written once, and compiled for each instruction set.

   The file that includes this one has included vectors.h, and defines:

     TILE                                 how many rows a matrix product keeps in registers
     load_halves, load_bytes, load_shorts LANES narrower numbers, widened
     store_bytes                          LANES numbers below 256, narrowed
     lesser                               the lower of each two lanes
     lowest, total                        the least lane, and the sum of the lanes
     below                                a bit for each lane of the first that is below the second's
     sum_block                            the sum of the look-ups of each row of a block, in each table
     multiply_byte_tile                   one panel of a UINT8 matrix, times 1 or TILE rows */

static float dot(const float *left, const float *right, int64_t dim) {
  floats sums[2] = {{0}};
  int64_t axis = 0;
  for (; axis + 2 * LANES <= dim; axis += 2 * LANES)
    for (int half = 0; half < 2; half++)
      sums[half] += load(left + axis + half * LANES) * load(right + axis + half * LANES);
  float sum = total(sums[0] + sums[1]);
  for (; axis < dim; axis++) sum += left[axis] * right[axis];
  return sum;
}

static float distance(const float *left, const float *right, float factor, int64_t dim) {
  floats sums[2] = {{0}};
  int64_t axis = 0;
  for (; axis + 2 * LANES <= dim; axis += 2 * LANES)
    for (int half = 0; half < 2; half++) {
      floats gap = load(left + axis + half * LANES) - factor * load(right + axis + half * LANES);
      sums[half] += gap * gap;
    }
  float sum = total(sums[0] + sums[1]);
  for (; axis < dim; axis++) {
    float gap = left[axis] - factor * right[axis];
    sum += gap * gap;
  }
  return sum;
}

static void widen(const void *values, int64_t type, int64_t dim, float *wide) {
  if (type == UINT8)
    for (int64_t axis = 0; axis < dim; axis++) wide[axis] = ((const uint8_t *)values)[axis];
  if (type == INT8)
    for (int64_t axis = 0; axis < dim; axis++) wide[axis] = ((const int8_t *)values)[axis];
  if (type != FLOAT16) return;
  const uint16_t *halves = values;
  int64_t axis = 0;
  for (; axis + LANES <= dim; axis += LANES) store(wide + axis, load_halves(halves + axis));
  if (axis == dim) return;
  uint16_t rest[LANES] = {0};
  memcpy(rest, halves + axis, (size_t)(dim - axis) * sizeof *rest);
  floats last = load_halves(rest);
  memcpy(wide + axis, &last, (size_t)(dim - axis) * sizeof *wide);
}

static void add(const float *restrict values, int64_t dim, float *restrict sums) {
  for (int64_t axis = 0; axis < dim; axis++) sums[axis] += values[axis];
}

/* `count` rows times `width` vectors' worth of the matrix's rows, from its row `first` on. The last
   three arguments are constants, so that the sums stay in registers. */
INLINE void multiply_tile(const Matrix *matrix, int64_t first, const float *rows, float *products,
                          int count, int width, bool is_half) {
  const int64_t dim = matrix->dim, start = first / PANEL * PANEL * dim + first % PANEL;
  floats sums[TILE][4] = {{{0}}};
  for (int64_t axis = 0; axis < dim; axis++) {
    floats column[4];
#pragma GCC unroll 4
    for (int part = 0; part < width; part++) {
      int64_t place = start + axis * PANEL + part * LANES;
      column[part] = is_half ? load_halves((const uint16_t *)matrix->panels + place)
                             : load((const float *)matrix->panels + place);
    }
#pragma GCC unroll 8
    for (int row = 0; row < count; row++)
#pragma GCC unroll 4
      for (int part = 0; part < width; part++)
        sums[row][part] += rows[row * dim + axis] * column[part];
  }
#pragma GCC unroll 8
  for (int row = 0; row < count; row++)
#pragma GCC unroll 4
    for (int part = 0; part < width; part++) {
      int64_t place = first + part * LANES;
      store(products + row * PANEL * matrix->num_panels + place,
            sums[row][part] * load(matrix->factors + place));
    }
}

INLINE void multiply_panels(const Matrix *matrix, const float *rows, int64_t count,
                            float *products, bool is_half) {
  const int64_t dim = matrix->dim, size = PANEL * matrix->num_panels;
  for (int64_t panel = 0; panel < size; panel += PANEL) {
    int64_t row = 0;
    for (; row + TILE <= count; row += TILE)
      for (int64_t first = panel; first < panel + PANEL; first += 2 * LANES)
        multiply_tile(matrix, first, rows + row * dim, products + row * size, TILE, 2, is_half);
    for (; row < count; row++)
      for (int64_t first = panel; first < panel + PANEL; first += 4 * LANES)
        multiply_tile(matrix, first, rows + row * dim, products + row * size, 1, 4, is_half);
  }
}

static void multiply(const Matrix *matrix, const float *rows, int64_t count, float *products) {
  if (matrix->type == FLOAT16)
    multiply_panels(matrix, rows, count, products, true);
  else
    multiply_panels(matrix, rows, count, products, false);
}

static void multiply_bytes(const Matrix *matrix, const int8_t *rows, int64_t count, int32_t *sums) {
  const int64_t dim = matrix->dim, size = PANEL * matrix->num_panels;
  for (int64_t first = 0; first < size; first += PANEL) {
    const uint8_t *panel = (const uint8_t *)matrix->panels + first * dim;
    int64_t row = 0;
    for (; row + TILE <= count; row += TILE)
      multiply_byte_tile(panel, rows + row * dim, dim, sums + row * size + first, size, TILE);
    for (; row < count; row++)
      multiply_byte_tile(panel, rows + row * dim, dim, sums + row * size + first, size, 1);
  }
}

static void scale_sums(const int32_t *sums, int32_t offset, const float *factors, int64_t count,
                       float *scores) {
  for (int64_t at = 0; at < count; at += LANES)
    store(scores + at, to_floats(load_ints(sums + at) - offset) * load(factors + at));
}

static float least(const float *values, int64_t count) {
  floats lows[4] = {all(INFINITY), all(INFINITY), all(INFINITY), all(INFINITY)};
  for (int64_t at = 0; at < count; at += 4 * LANES)
    for (int part = 0; part < 4; part++) lows[part] = lesser(lows[part], load(values + at + part * LANES));
  return lowest(lesser(lesser(lows[0], lows[1]), lesser(lows[2], lows[3])));
}

static uint64_t below_in_panel(const float *values, float limit) {
  uint64_t found = 0;
  for (int at = 0; at < PANEL; at += LANES) found |= (uint64_t)below(load(values + at), all(limit)) << at;
  return found;
}

static void score_lists(float *scores, const float *biases, float factor, int64_t count) {
  for (int64_t at = 0; at < count; at += LANES)
    store(scores + at, load(biases + at) + factor * load(scores + at));
}

static void fill_table(const Decoding *tables, const float *products, float factor, int64_t stride,
                       float *restrict table) {
  const int64_t size = tables->codebook_size, group_dim = tables->group_dim;
  for (int64_t column = 0; column < tables->num_additive; column++, table += stride)
    for (int64_t code = 0; code < size; code++) table[code] = factor * *products++;
  const float *codebook = tables->groups;
  for (int64_t column = tables->num_additive; column < tables->num_codes; column++) {
    int64_t code = 0;
    for (; code + LANES <= size; code += LANES) {
      floats sum = {0};
      for (int64_t axis = 0; axis < group_dim; axis++)
        sum += products[axis] * load(codebook + axis * size + code);
      store(table + code, factor * sum);
    }
    for (; code < size; code++) {
      float sum = 0;
      for (int64_t axis = 0; axis < group_dim; axis++)
        sum += products[axis] * codebook[axis * size + code];
      table[code] = factor * sum;
    }
    table += stride, products += group_dim, codebook += group_dim * size;
  }
}

static float low_sum(TableRows rows, float deviations) {
  float mean = 0, variance = 0;
  for (int64_t row = 0; row < rows.count; row++) {
    const float *values = rows.values + row * rows.stride;
    floats sums = {0}, squares = {0};
    int64_t code = 0;
    for (; code + LANES <= rows.size; code += LANES) {
      floats gap = load(values + code) - values[0];
      sums += gap, squares += gap * gap;
    }
    float sum = total(sums), square = total(squares), size = (float)rows.size;
    for (; code < rows.size; code++) {
      float gap = values[code] - values[0];
      sum += gap, square += gap * gap;
    }
    mean += values[0] + sum / size;
    variance += square / size - (sum / size) * (sum / size);
  }
  return mean - deviations * sqrtf(variance > 0 ? variance : 0);
}

/* The least of `sign` times each value. */
INLINE float extreme(const float *values, int64_t size, float sign) {
  floats low = all(INFINITY);
  int64_t code = 0;
  for (; code + LANES <= size; code += LANES) low = lesser(low, sign * load(values + code));
  float result = lowest(low);
  for (; code < size; code++) result = sign * values[code] < result ? sign * values[code] : result;
  return result;
}

static Rounding round_rows(TableRows rows, float top, uint8_t *restrict bytes) {
  float range = 0, sum = 0, lows[rows.count];
  for (int64_t row = 0; row < rows.count; row++) {
    const float *values = rows.values + row * rows.stride;
    float low = lows[row] = extreme(values, rows.size, 1), high = -extreme(values, rows.size, -1);
    range = high - low > range ? high - low : range;
    sum += low;
  }
  const float inverse = top / range < INFINITY ? top / range : 0;
  for (int64_t row = 0; row < rows.count; row++) {
    const float *values = rows.values + row * rows.stride;
    uint8_t *target = bytes + row * rows.stride;
    /* A row is padded to whole vectors. The comparisons also turn a NaN into 0. */
    for (int64_t code = 0; code < rows.size; code += LANES) {
      floats steps = (load(values + code) - lows[row]) * inverse + 0.5f;
      steps = lesser((floats)((ints)steps & (steps > 0)), all(top));
      store_bytes(target + code, __builtin_convertvector(steps, ints));
    }
  }
  return (Rounding){sum, range / top};
}

/* `count` is a constant, so that the sums stay in registers. */
INLINE void costs_by(const BlockTable *tables, int count, Block block, float (*costs)[BLOCK],
                     uint32_t *hopeful) {
  uint16_t sums[ASKERS][BLOCK];
  uint32_t winners[ASKERS] = {0};
  sum_block(tables, count, block, sums);
  for (int row = 0; row < BLOCK; row += LANES) {
    const ints word = load_ints(block.words + row);
    const floats scale = (floats)(((word & SCALE_MASK) << SCALE_SHIFT) + SCALE_BIAS);
#pragma GCC unroll 4
    for (int at = 0; at < count; at++) {
      floats sum = to_floats(load_shorts(sums[at] + row)) * tables[at].step + tables[at].terms.inner;
      floats cost = sum * scale + (floats)(word & NORM_MASK) + tables[at].terms.outer;
      store(costs[at] + row, cost);
      winners[at] |= below(cost, all(tables[at].bound)) << row;
    }
  }
  memcpy(hopeful, winners, sizeof winners);
}

static void block_costs(const BlockTable *tables, int count, Block block, float (*costs)[BLOCK],
                        uint32_t *hopeful) {
  if (count == 1) costs_by(tables, 1, block, costs, hopeful);
  if (count == 2) costs_by(tables, 2, block, costs, hopeful);
  if (count == 3) costs_by(tables, 3, block, costs, hopeful);
  if (count == 4) costs_by(tables, 4, block, costs, hopeful);
}

static void unpack(const uint8_t *restrict bytes, int64_t count, int64_t bits, uint8_t *restrict numbers) {
  const int32_t mask = (1 << bits) - 1;
  for (int32_t shift = 0; shift < 8; shift += (int32_t)bits, numbers += count) {
    int64_t at = 0;
    for (; at + LANES <= count; at += LANES) {
      ints fields = (load_bytes(bytes + at) >> shift) & mask;
      store_bytes(numbers + at, load_bytes(numbers + at) << (int32_t)bits | fields);
    }
    for (; at < count; at++) numbers[at] = (uint8_t)(numbers[at] << bits | ((bytes[at] >> shift) & mask));
  }
}

static float chain_dot(const uint8_t *numbers, int64_t count, const float *query) {
  floats sums = {0};
  for (int64_t at = 0; at < count; at += LANES) {
    ints flip = (load_bytes(numbers + at - 1) ^ load_bytes(numbers + at - 3)) & 1;
    ints levels = 2 * (load_bytes(numbers + at) ^ flip) + (load_bytes(numbers + at - 2) & 1);
    sums += to_floats(levels) * load(query + at);
  }
  return total(sums);
}

#define SHARED_KERNELS                                                                           \
  .dot = dot, .distance = distance, .widen = widen, .add = add, .multiply = multiply,            \
  .multiply_bytes = multiply_bytes, .score_lists = score_lists, .scale_sums = scale_sums,        \
  .least = least, .below_in_panel = below_in_panel, .fill_table = fill_table, .low_sum = low_sum, \
  .round_rows = round_rows, .block_costs = block_costs, .unpack = unpack, .chain_dot = chain_dot
