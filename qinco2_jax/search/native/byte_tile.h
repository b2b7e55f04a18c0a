/* The product of byte matrices, with vector instructions. The including file defines add_products,
   which adds to each lane the dot product of its four bytes of `column` with those of `four`. */
INLINE void multiply_byte_tile(const uint8_t *panel, const int8_t *rows, int64_t dim, int32_t *sums,
                               int64_t stride, int count) {
  const int width = count == 1 ? PANEL / LANES : 2;
  for (int first = 0; first < PANEL; first += width * LANES) {
    ints own[TILE * 2] = {{0}};
    for (int64_t axis = 0; axis < dim; axis += 4)
#pragma GCC unroll 8
      for (int row = 0; row < count; row++) {
        int32_t four;
        memcpy(&four, rows + row * dim + axis, sizeof four);
#pragma GCC unroll 16
        for (int part = 0; part < width; part++) {
          ints column = load_ints(panel + axis * PANEL + 4 * (first + part * LANES));
          own[row * width + part] = add_products(own[row * width + part], column, four);
        }
      }
#pragma GCC unroll 16
    for (int at = 0; at < count * width; at++) {
      ints sum = own[at];
      memcpy(sums + at / width * stride + first + at % width * LANES, &sum, sizeof sum);
    }
  }
}
