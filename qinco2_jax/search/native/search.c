/* A batch of queries from start to end. A few at a time share each pass over the fixed matrices. */
#include <stdlib.h>
#include <time.h>

#include "query.h"

/* The arrays of one group of queries, each with a row for each query. */
typedef struct {
  float *points, *products, *scores, *rotated;
  ByteProducts bytes; /* for centroids that are bytes */
} Group;

/* One allocation, which is handed out in pieces. Without `start`, it only counts their sizes. */
typedef struct {
  char *start;
  size_t used;
} Arena;

static int64_t rounded_up(int64_t count, int64_t unit) { return (count + unit - 1) / unit * unit; }
static int64_t rows_of(const Matrix *matrix) { return PANEL * matrix->num_panels; }

static void *take(Arena *arena, int64_t count, size_t size) {
  void *piece = arena->start ? arena->start + arena->used : NULL;
  arena->used += (size_t)rounded_up(count * (int64_t)size, LINE);
  return piece;
}

static Heap take_heap(Arena *arena, int64_t size) {
  return (Heap){take(arena, size, sizeof(Candidate)), size};
}

static void lay_out(Arena *arena, int64_t count, Query *query, Group *group) {
  const Search *search = query->search;
  const Decoding *tables = query->tables;
  const int64_t table_size = rounded_up(tables->num_codes, 4) * query->stride;
  const bool has_bytes = tables->centroids.type == UINT8;
  group->points = take(arena, count * tables->dim, sizeof(float));
  group->products = take(arena, count * rows_of(&tables->codewords), sizeof(float));
  group->scores = take(arena, count * rows_of(&tables->centroids), sizeof(float));
  group->rotated = take(arena, count * rows_of(&tables->rotation), sizeof(float));
  group->bytes.points = take(arena, has_bytes * count * tables->centroids.dim, 1);
  group->bytes.sums = take(arena, has_bytes * count * rows_of(&tables->centroids), sizeof(int32_t));
  query->order.minima = take(arena, query->order.num_minima, sizeof(float));
  query->table = take(arena, table_size, sizeof(float));
  query->table_bytes = take(arena, tables->code_bytes ? 0 : table_size, 1);
  query->moved = take(arena, rows_of(&tables->codewords), sizeof(float));
  query->wide = take(arena, tables->dim, sizeof(float));
  query->numbers = take(arena, CHAIN + rows_of(&tables->rotation), 1);
  query->kept = take_heap(arena, search->keep);
  query->top = take_heap(arena, search->k);
  query->best = take_heap(arena, search->num_results);
  if (!arena->start) return;
  /* A damaged code may look up a value that no codeword has. */
  memset(query->table, 0, (size_t)table_size * sizeof(float));
  memset(query->table_bytes, 0, tables->code_bytes ? 0 : (size_t)table_size);
}

static void start_group(const Search *search, const Batch *batch, Range numbers, Group *group) {
  const Decoding *tables = search->tables;
  const int64_t dim = tables->dim, count = numbers.stop - numbers.start;
  const float *queries = batch->queries + numbers.start * dim;
  const float share = tables->form == DISTANCE;
  for (int64_t at = 0; at < count * dim; at += dim)
    for (int64_t axis = 0; axis < dim; axis++)
      group->points[at + axis] = queries[at + axis] - share * tables->mean[axis];
  kernels->multiply(&tables->codewords, group->points, count, group->products);
  if (search->refines) kernels->multiply(&tables->rotation, group->points, count, group->rotated);
  if (tables->centroids.type == UINT8)
    multiply_rounded(&tables->centroids, group->points, dim, count, &group->bytes, group->scores);
  else
    kernels->multiply(&tables->centroids, group->points, count, group->scores);
}

static void order_lists(Query *query, const Batch *batch, int64_t number, float *scores, float step) {
  const Decoding *tables = query->tables;
  Order *order = &query->order;
  order->taken = 0, order->scores = scores;
  order->given = batch->probes ? batch->probes + number * batch->num_probes : NULL;
  order->count = batch->probes ? batch->num_probes : tables->num_lists;
  if (batch->probes) return;
  for (int64_t at = 0; at < order->num_minima; at++) order->minima[at] = INFINITY;
  kernels->score_lists(scores, tables->biases, query->factor * step, tables->centroids.num_panels,
                       order->minima);
}

/* Answers query `number` of the batch, which is row `at` of the group. */
static void answer(Query *query, const Batch *batch, int64_t number, const Group *group, int64_t at) {
  const Decoding *tables = query->tables;
  query->vector = batch->queries + number * tables->dim;
  query->point = group->points + at * tables->dim;
  query->rotated = group->rotated + at * rows_of(&tables->rotation);
  query->with_mean = kernels->dot(query->point, tables->mean, tables->dim);
  query->square = kernels->dot(query->point, query->point, tables->dim);
  query->products = group->products + at * rows_of(&tables->codewords);
  query->origin = INT64_MIN; /* the table is still that of the query before */
  order_lists(query, batch, number, group->scores + at * rows_of(&tables->centroids),
              tables->centroids.type == UINT8 ? group->bytes.steps[at] : 1);
  heap_clear(query->kept);
  heap_clear(query->top);
  batch->reports[number].wants_more = !probe_lists(query, batch->reports + number);
  heap_sort(query->kept);
  finish(query, batch, number);
}

void use_origin(Query *query, int64_t origin) {
  if (origin == query->origin) return;
  const Decoding *tables = query->tables;
  const int64_t size = rows_of(&tables->codewords);
  for (int64_t at = 0; origin >= 0 && at < size; at++)
    query->moved[at] = query->products[at] - tables->origins[origin * size + at];
  kernels->fill_table(tables, origin < 0 ? query->products : query->moved, query->factor,
                      query->stride, query->table);
  (tables->code_bytes ? prepare_rows : prepare_blocks)(query);
  query->origin = origin;
}

static double now(void) {
  struct timespec time;
  timespec_get(&time, TIME_UTC);
  return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int64_t qj_search(const Search *search, const Batch *batch, int64_t first, double seconds) {
  const Decoding *tables = search->tables;
  const double began = now();
  const int64_t most = batch->count - first < GROUP ? batch->count - first : GROUP;
  Query query = {.search = search, .tables = tables, .factor = tables->form == PRODUCT ? -1 : -2};
  query.stride = tables->code_bytes == 2 ? tables->codebook_size : tables->code_bytes ? LEVELS : 16;
  query.order.num_minima = rounded_up(tables->centroids.num_panels, PANEL);
  Group group = {0};
  Arena arena = {NULL, 0};
  lay_out(&arena, most, &query, &group);
  char *memory = malloc(arena.used + LINE);
  if (!memory) return -1;
  arena = (Arena){memory + (LINE - (uintptr_t)memory % LINE), 0};
  lay_out(&arena, most, &query, &group);
  int64_t number = first;
  do {
    const int64_t at = (number - first) % GROUP;
    const Range numbers = {number, number + GROUP < batch->count ? number + GROUP : batch->count};
    if (!at) start_group(search, batch, numbers, &group);
    answer(&query, batch, number, &group, at);
  } while (++number < batch->count && fabs(now() - began) < seconds);
  free(memory);
  return number;
}

int64_t qj_size_of_structs(void) {
  return sizeof(Matrix) + sizeof(Decoding) + sizeof(RowSet) + sizeof(Planes) +
         sizeof(RowMatrix) + sizeof(Search) + sizeof(Report) + sizeof(Batch) + sizeof(IdTable);
}

void qj_multiply(const Matrix *matrix, const float *rows, int64_t count, float *products) {
  for (int64_t first = 0; first < count; first += GROUP)
    kernels->multiply(matrix, rows + first * matrix->dim, count - first < GROUP ? count - first : GROUP,
                      products + first * rows_of(matrix));
}
