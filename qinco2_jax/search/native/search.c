/* A batch of queries from start to end.

   The queries are prepared a set at a time, and a few share each pass over the fixed matrices. Then
   a party of them scans its lists together, in rounds. With 4-bit codes the party is the whole set.
   Other codes have tables that would crowd each other out of the cache, so each query goes alone.

   All the state lies in the caller's workspace, so a search can stop after any step and go on. */
#include <time.h>

#include "query.h"

enum { SET_BYTES = 28 << 20 }; /* for the queries of a set: about what glibc keeps for the next call */

/* The start of the workspace. The arrays have a row for each query of the set. */
typedef struct {
  Query *queries;
  float *points, *products, *scores, *rotated;
  ByteProducts bytes; /* for centroids that are bytes */
  Round round;
  int64_t set_size, party_size;
  int64_t set_start, prepared; /* these, and the party's, are numbers in the batch */
  Range party;                 /* its queries that have no results yet */
  bool is_scanning;
} Work;

/* One allocation, which is handed out in pieces. Without `start`, it only counts their sizes. */
typedef struct {
  char *start;
  size_t used;
} Arena;

static int64_t rounded_up(int64_t count, int64_t unit) { return (count + unit - 1) / unit * unit; }
static int64_t rows_of(const Matrix *matrix) { return PANEL * matrix->num_panels; }
static int64_t least_of(int64_t left, int64_t right) { return left < right ? left : right; }

static void *take(Arena *arena, int64_t count, size_t size) {
  void *piece = arena->start ? arena->start + arena->used : NULL;
  arena->used += (size_t)rounded_up(count * (int64_t)size, LINE);
  return piece;
}

/* Gives a query the arrays that it needs while its party scans. */
static void equip(Arena *arena, Query *query) {
  const Decoding *tables = query->tables;
  const int64_t table_size = rounded_up(tables->num_codes, 4) * query->stride;
  const int64_t padding = (tables->codebook_size < query->stride ? 0 : tables->num_codes) * query->stride;
  query->kept.room = 2 * query->search->keep + 2 * JUDGED;
  query->kept.items = take(arena, query->kept.room, sizeof(Candidate));
  query->table = take(arena, table_size, sizeof(float));
  query->table_bytes = take(arena, tables->code_bytes ? 0 : table_size, 1);
  if (!arena->start) return;
  /* Padding, and a damaged code, may look up a value that no codeword has. */
  memset(query->table + padding, 0, (size_t)(table_size - padding) * sizeof(float));
  if (!tables->code_bytes) memset(query->table_bytes + padding, 0, (size_t)(table_size - padding));
}

/* Divides the workspace for sets of `size` queries, and returns the bytes that this takes. */
static size_t lay_out(const Search *search, int64_t size, char *memory) {
  const Decoding *tables = search->tables;
  Arena whole = {memory, 0}, *arena = &whole;
  Work *head = take(arena, 1, sizeof(Work));
  Work work = {.set_size = size, .party_size = tables->code_bytes ? 1 : size};
  const int64_t num_rounded = (tables->centroids.type == UINT8) * least_of(size, GROUP);
  const int64_t num_probes = work.party_size * least_of(LONGEST_ROUND, tables->num_lists);
  work.queries = take(arena, size, sizeof(Query));
  work.points = take(arena, size * tables->dim, sizeof(float));
  work.products = take(arena, size * rows_of(&tables->codewords), sizeof(float));
  work.scores = take(arena, size * rows_of(&tables->centroids), sizeof(float));
  work.rotated = take(arena, size * rows_of(&tables->rotation), sizeof(float));
  work.bytes.points = take(arena, num_rounded * tables->centroids.dim, 1);
  work.bytes.sums = take(arena, num_rounded * rows_of(&tables->centroids), sizeof(int32_t));
  work.round.probes = take(arena, num_probes, sizeof(Probe));
  work.round.spare = take(arena, num_probes, sizeof(Probe));
  Query query = {.search = search, .tables = tables, .factor = tables->form == PRODUCT ? -1 : -2};
  query.stride = tables->code_bytes == 2 ? tables->codebook_size : tables->code_bytes ? LEVELS : 16;
  query.moved = take(arena, rows_of(&tables->codewords), sizeof(float));
  query.wide = take(arena, tables->dim, sizeof(float));
  query.numbers = take(arena, CHAIN + rows_of(&tables->rotation), 1);
  query.best = take(arena, search->keep + rows_of(&tables->centroids), sizeof(Candidate));
  for (int64_t at = 0; at < size; at++) {
    query.order.queue = take(arena, least_of(QUEUE, tables->num_lists), sizeof(Scored));
    query.order.first = take(arena, FIRST_ROUND, sizeof(Probe));
    if (at < work.party_size) equip(arena, &query);
    if (memory) work.queries[at] = query;
  }
  if (memory) *head = work;
  return arena->used;
}

/* The batch is cut into equal sets, since a small last one would share few lists. */
static int64_t size_of_sets(const Search *search, int64_t count) {
  if (count == 1 || search->tables->code_bytes) return least_of(count, GROUP);
  const size_t each = lay_out(search, GROUP + 1, NULL) - lay_out(search, GROUP, NULL);
  const int64_t most = 1 + (int64_t)(SET_BYTES / each), sets = (count + most - 1) / most;
  return (count + sets - 1) / sets;
}

int64_t qj_workspace_bytes(const Search *search, const Batch *batch) {
  return LINE + (int64_t)lay_out(search, size_of_sets(search, batch->count), NULL);
}

/* Prepares `count` queries, from place `first` of the set on. */
static void start_group(Work *work, const Batch *batch, int64_t first, int64_t count) {
  const Decoding *tables = work->queries->tables;
  const int64_t dim = tables->dim, num_scores = rows_of(&tables->centroids);
  const float *vectors = batch->queries + (work->set_start + first) * dim;
  float *points = work->points + first * dim, *scores = work->scores + first * num_scores;
  float *products = work->products + first * rows_of(&tables->codewords);
  float *rotated = work->rotated + first * rows_of(&tables->rotation);
  const float share = tables->form == DISTANCE;
  for (int64_t at = 0; at < count * dim; at += dim)
    for (int64_t axis = 0; axis < dim; axis++)
      points[at + axis] = vectors[at + axis] - share * tables->mean[axis];
  kernels->multiply(&tables->codewords, points, count, products);
  if (work->queries->search->refines) kernels->multiply(&tables->rotation, points, count, rotated);
  if (tables->centroids.type == UINT8)
    multiply_rounded(&tables->centroids, points, dim, count, &work->bytes, scores);
  else
    kernels->multiply(&tables->centroids, points, count, scores);
  for (int64_t at = 0; at < count; at++) {
    const int64_t number = work->set_start + first + at;
    Query *query = work->queries + first + at;
    query->vector = vectors + at * dim, query->point = points + at * dim;
    query->products = products + at * rows_of(&tables->codewords);
    query->rotated = rotated + at * rows_of(&tables->rotation);
    query->with_mean = kernels->dot(query->point, tables->mean, dim);
    query->square = kernels->dot(query->point, query->point, dim);
    query->origin = INT64_MIN; /* the table is still that of an earlier query */
    query->kept.count = 0, query->kept.bound = INFINITY;
    query->tolerance = INFINITY, query->coarsest = 0;
    *(query->report = batch->reports + number) = (Report){.remoteness = -INFINITY};
    Order *order = &query->order;
    *order = (Order){.scores = scores + at * num_scores, .queue = order->queue, .first = order->first,
                     .count = tables->num_lists};
    if (batch->probes) {
      order->given = batch->probes + number * batch->num_probes, order->count = batch->num_probes;
      continue;
    }
    const float step = tables->centroids.type == UINT8 ? work->bytes.steps[at] : 1;
    kernels->score_lists(order->scores, tables->biases, query->factor * step, num_scores);
    /* Most queries need no more than these, which are sorted while the scores are in the cache. */
    const int64_t likely = query->search->patience * 3 / 2;
    queue_lists(query, likely > query->search->nprobe ? likely : query->search->nprobe);
  }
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

/* Does a little of the work, and returns false once there is none left. */
static bool step(Work *work, const Batch *batch) {
  Range *party = &work->party;
  const int64_t set_stop = least_of(work->set_start + work->set_size, batch->count);
  Query *queries = work->queries + (party->start - work->set_start);
  if (work->round.done < work->round.count) {
    scan_next(&work->round);
  } else if (work->is_scanning) {
    work->is_scanning = plan_round(&work->round, queries, party->stop - party->start);
  } else if (party->start < party->stop) {
    finish(queries, batch, party->start++);
  } else if (party->start == set_stop) {
    work->set_start = set_stop;
  } else if (work->prepared < set_stop) {
    const int64_t count = least_of(GROUP, set_stop - work->prepared);
    start_group(work, batch, work->prepared - work->set_start, count);
    work->prepared += count;
  } else {
    party->stop = least_of(party->start + work->party_size, set_stop), work->is_scanning = true;
  }
  return party->start < batch->count;
}

static double now(void) {
  struct timespec time;
  timespec_get(&time, TIME_UTC);
  return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

bool qj_search(const Search *search, const Batch *batch, void *workspace, bool is_new, double seconds) {
  char *memory = (char *)workspace + (LINE - (uintptr_t)workspace % LINE);
  const double began = now();
  if (is_new) lay_out(search, size_of_sets(search, batch->count), memory);
  for (int64_t steps = 1; step((Work *)(void *)memory, batch); steps++)
    if (steps % 16 == 0 && fabs(now() - began) > seconds) return false;
  return true;
}

void qj_multiply(const Matrix *matrix, const float *rows, int64_t count, float *products) {
  for (int64_t first = 0; first < count; first += GROUP)
    kernels->multiply(matrix, rows + first * matrix->dim, least_of(GROUP, count - first),
                      products + first * rows_of(matrix));
}
