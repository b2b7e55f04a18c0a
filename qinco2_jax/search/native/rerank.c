/* Better costs for the scan's shortlist: by the refinement codes, or by the originals. */
#include "query.h"

enum { ROWS_AHEAD = 4 }; /* how many candidates ahead the re-ranking prefetches */

typedef struct {
  const Planes *segment;
  int64_t row;
} Place;

static Place place_of(const Query *query, int64_t key) {
  return (Place){query->search->segments + (key >> ROW_BITS), key & ((1ll << ROW_BITS) - 1)};
}

static int64_t id_of(Place place) {
  const void *ids = place.segment->ids;
  return place.segment->id_bytes == 8 ? ((const int64_t *)ids)[place.row] : ((const uint32_t *)ids)[place.row];
}

/* The squared distance, or under PRODUCT the negated product. If `length` is not 0, the vector is
   first scaled to it. A zero vector stays zero. */
static float exact_cost(const float *query, const float *vector, int64_t dim, int64_t form,
                        double length) {
  if (form == PRODUCT) return -kernels->dot(query, vector, dim);
  if (length == 0) return kernels->distance(query, vector, 1, dim);
  double square = kernels->dot(vector, vector, dim), sum = 0;
  if (square > 1e-30 && square < 1e30)
    return kernels->distance(query, vector, (float)(length / sqrt(square)), dim);
  square = 0; /* float32 has overflowed, or has lost the small values */
  for (int64_t axis = 0; axis < dim; axis++) square += (double)vector[axis] * vector[axis];
  const double factor = square != 0 ? length / sqrt(square) : 0;
  for (int64_t axis = 0; axis < dim; axis++) {
    double gap = query[axis] - factor * vector[axis];
    sum += gap * gap;
  }
  return (float)sum;
}

void qj_add_rows(const float *tables, int64_t columns, int64_t size, int64_t dim,
                 const int32_t *codes, int64_t count, float *sums) {
  for (int64_t row = 0; row < count; row++)
    for (int64_t column = 0; column < columns; column++)
      kernels->add(tables + (column * size + codes[row * columns + column]) * dim, dim, sums + row * dim);
}

void qj_pair_costs(const float *queries, const float *vectors, int64_t dim, const int64_t *askers,
                   const int64_t *rows, int64_t count, int64_t form, double length, float *costs) {
  for (int64_t at = 0; at < count; at++)
    costs[at] = exact_cost(queries + askers[at] * dim, vectors + rows[at] * dim, dim, form, length);
}

/* Returns the original vector of the row with this key, or null if the originals lack it. */
static const uint8_t *original_of(const Query *query, int64_t key) {
  const RowMatrix *originals = query->search->originals;
  const int64_t id = id_of(place_of(query, key));
  return id >= 0 && id < originals->rows ? originals->values + id * originals->stride : NULL;
}

/* A row that is missing or not finite costs minus infinity, so that Python finds it and says so. */
float cost_of_original(const Query *query, int64_t key) {
  const Decoding *tables = query->tables;
  const int64_t type = query->search->originals->type;
  const void *row = original_of(query, key);
  if (!row) return -INFINITY;
  if (type != FLOAT32) kernels->widen(row, type, tables->dim, query->wide), row = query->wide;
  const float cost = exact_cost(query->vector, row, tables->dim, tables->form, tables->length);
  for (int64_t axis = 0; !isfinite(cost) && axis < tables->dim; axis++)
    if (!isfinite(((const float *)row)[axis])) return -INFINITY;
  return cost;
}

/* A row of refinement codes is a float32 term, a bfloat16 gain, and then a plane of bytes for each
   power of two in `refine_bits`. score/refinement.py explains them. */
static int64_t plane_bytes(const Decoding *tables, int64_t bits) { return (tables->dim * bits + 7) / 8; }

static int64_t refinement_bytes(const Decoding *tables) {
  int64_t bytes = REFINEMENT_HEAD;
  for (int64_t bits = 8; bits; bits /= 2) bytes += tables->refine_bits & bits ? plane_bytes(tables, bits) : 0;
  return bytes;
}

/* A row's cost by its refinement codes. `middle` is the query's product with the grid's middle. */
static float refined_cost(const Query *query, int64_t key, float middle) {
  const Decoding *tables = query->tables;
  const Place place = place_of(query, key);
  const uint8_t *bytes = place.segment->refinements + place.row * refinement_bytes(tables);
  const int64_t padded = PANEL * tables->rotation.num_panels;
  float term;
  uint16_t gain;
  memcpy(&term, bytes, sizeof term), memcpy(&gain, bytes + 4, sizeof gain);
  bytes += REFINEMENT_HEAD;
  memset(query->numbers, 0, (size_t)(CHAIN + padded));
  for (int64_t bits = 8; bits; bits /= 2) {
    if (!(tables->refine_bits & bits)) continue;
    int64_t count = plane_bytes(tables, bits);
    kernels->unpack(bytes, count, bits, query->numbers + CHAIN);
    bytes += count;
  }
  const float along = kernels->chain_dot(query->numbers + CHAIN, padded, query->rotated);
  const ListTerms terms = list_terms(query, list_of(query, place.segment, place.row));
  float sum = sum_of_row(query, place.segment, place.row);
  sum += terms.inner + query->factor * float_of_bits((uint32_t)gain << 16) * (along - middle);
  return terms.outer + (tables->form == COSINE ? sum * term : sum + term);
}

static float middle_of_grid(const Query *query) {
  float sum = 0;
  for (int64_t axis = 0; axis < query->tables->dim; axis++) sum += query->rotated[axis];
  return sum * (float)((2 << query->tables->refine_bits) - 1) / 2;
}

/* Starts to fetch what the re-ranking will read of a candidate. */
static void fetch(const Query *query, int64_t key) {
  const RowMatrix *originals = query->search->originals;
  if (originals) {
    int64_t size = originals->type == FLOAT32 ? 4 : originals->type == FLOAT16 ? 2 : 1;
    prefetch_all(original_of(query, key), 0, query->tables->dim * size + LINE - 1);
  } else if (query->search->refines) {
    const Place place = place_of(query, key);
    const int64_t size = refinement_bytes(query->tables);
    prefetch_all(place.segment->refinements, place.row * size, size + LINE - 1);
  }
}

/* Leaves the best candidates at the start of `query->best`, in order, and returns their number. */
static int64_t rerank(Query *query) {
  const Search *search = query->search;
  const Decoding *tables = query->tables;
  const Candidate *kept = query->kept.items;
  const int64_t count = query->kept.count, wanted = search->num_results;
  const float middle = search->refines ? middle_of_grid(query) : 0;
  float worst = -INFINITY, change = 0;
  int64_t found = 0;
  if (search->refines) use_origin(query, -1); /* their terms are measured from the mean */
  for (int64_t at = 0; at < count && at < ROWS_AHEAD; at++) fetch(query, kept[at].key);
  for (int64_t at = 0; at < count; at++) {
    if (at + ROWS_AHEAD < count) fetch(query, kept[at + ROWS_AHEAD].key);
    float cost = search->originals ? cost_of_original(query, kept[at].key)
                 : search->refines ? refined_cost(query, kept[at].key, middle)
                                   : kept[at].cost;
    change += fabsf(cost - kept[at].cost);
    const Place place = place_of(query, kept[at].key);
    /* A zero vector has cosine 0, whatever its code decodes to. */
    if (tables->length != 0 && cost != -INFINITY && is_zero_vector(tables, place.segment, place.row))
      cost = (float)(2 * tables->length * tables->length);
    worst = cost > worst ? cost : worst;
    if (cost < INFINITY) query->best[found++] = (Candidate){cost, 0, at};
  }
  sort_part(query->best, found, 0, wanted);
  const bool is_full = count == search->keep && found >= wanted;
  query->report->spread = is_full ? worst - query->best[wanted - 1].cost : INFINITY;
  query->report->surprise = count ? change / (float)count : 0;
  return found;
}

void finish(Query *query, const Batch *batch, int64_t number) {
  Shortlist *kept = &query->kept;
  cut(kept);
  for (int64_t at = 0; at < kept->count; at++) {
    const Place place = place_of(query, kept->items[at].key);
    prefetch(place.segment->ids, place.row * place.segment->id_bytes);
    if (place.segment->words) prefetch(place.segment->words, place.row * 4);
  }
  sort_part(kept->items, kept->count, 0, kept->count);
  const int64_t found = rerank(query), wanted = query->search->num_results;
  for (int64_t at = 0, to = number * wanted; at < wanted; at++, to++) {
    const int64_t key = at < found ? kept->items[query->best[at].key].key : -1;
    batch->costs[to] = at < found ? query->best[at].cost : INFINITY, batch->keys[to] = key;
    batch->ids[to] = key < 0 ? -1 : id_of(place_of(query, key));
  }
}
