/* The hash table from ids to rows. A row takes the first free slot from its id's hash on. */
#include "search.h"

static int64_t first_slot(const IdTable *table, int64_t id) {
  uint64_t mixed = (uint64_t)id * 0x9E3779B97F4A7C15u;
  return (int64_t)((mixed ^ (mixed >> 32)) % (uint64_t)table->num_slots);
}

static int64_t next_slot(const IdTable *table, int64_t slot) {
  return slot + 1 < table->num_slots ? slot + 1 : 0;
}

static int64_t row_in(const IdTable *table, int64_t slot) {
  return integer_at(table->slots, table->slot_bytes, slot) - 1;
}

/* The slot that has this id or, if none does, the free one where it belongs. */
static int64_t slot_for(const IdTable *table, int64_t id) {
  int64_t slot = first_slot(table, id), row;
  while ((row = row_in(table, slot)) >= 0 && integer_at(table->ids, table->id_bytes, row) != id)
    slot = next_slot(table, slot);
  return slot;
}

void qj_insert_ids(const IdTable *table, int64_t start, int64_t stop) {
  for (int64_t row = start; row < stop; row++) {
    int64_t slot = first_slot(table, integer_at(table->ids, table->id_bytes, row));
    while (row_in(table, slot) >= 0) slot = next_slot(table, slot);
    if (table->slot_bytes == 8)
      ((int64_t *)table->slots)[slot] = row + 1;
    else
      ((uint32_t *)table->slots)[slot] = (uint32_t)(row + 1);
  }
}

void qj_find_ids(const IdTable *table, const int64_t *wanted, int64_t count, int64_t *rows) {
  for (int64_t at = 0; at < count; at++) rows[at] = row_in(table, slot_for(table, wanted[at]));
}
