/* A query's lists in the order of their centroids' scores. Sorting them all would take longer than
   most searches, so a few more than seem needed are picked out and sorted at a time. */
#include "query.h"

enum { SAMPLED = 8 }; /* one score in so many is looked at, to choose which are picked */

/* Returns a score that about `wanted` of the others lie below, or infinity if too few are left. */
static float limit_for(const float *scores, int64_t size, int64_t wanted) {
  const int64_t count = (size / PANEL + SAMPLED - 1) / SAMPLED * PANEL, aim = wanted * count / size + 2;
  float low = kernels->least(scores, count), limit = INFINITY;
  float high = low + 1e-30f;
  for (int at = 0; at < 16; at++) high = scores[at] < INFINITY && scores[at] > high ? scores[at] : high;
  for (int tries = 0; tries < 24; tries++) {
    const float middle = tries ? low + (high - low) / 2 : high;
    int64_t found = 0;
    for (int64_t at = 0; at < count; at += PANEL)
      found += __builtin_popcountll(kernels->below_in_panel(scores + at, middle));
    if (found < aim && !tries) break;
    *(found < aim ? &low : &high) = middle;
    limit = high;
    if (found >= aim && found <= aim + aim / 8) break;
  }
  return limit;
}

/* Deals the lists into even ranges of scores, after which sorting by insertion has little to do. */
static void sort_into(Scored *queue, Candidate *picked, int64_t count) {
  int32_t starts[2 * QUEUE + 2];
  float low = INFINITY, high = -INFINITY;
  for (int64_t at = 0; at < count; at++) {
    low = picked[at].cost < low ? picked[at].cost : low;
    high = picked[at].cost > high ? picked[at].cost : high;
  }
  const float top = (float)(2 * count), factor = top / (high - low);
  memset(starts, 0, (size_t)(2 * count + 2) * sizeof *starts);
  for (int64_t at = 0; at < count; at++) {
    const float place = (picked[at].cost - low) * factor; /* which may be NaN */
    picked[at].turn = (int32_t)(place < top ? place : top);
    starts[picked[at].turn + 1]++;
  }
  for (int64_t range = 1; range <= 2 * count; range++) starts[range] += starts[range - 1];
  for (int64_t at = 0; at < count; at++)
    queue[starts[picked[at].turn]++] = (Scored){picked[at].cost, (int32_t)picked[at].key};
  for (int64_t next = 1, at; next < count; next++) {
    const Scored own = queue[next];
    for (at = next; at > 0 && own.score < queue[at - 1].score; at--) queue[at] = queue[at - 1];
    queue[at] = own;
  }
}

void queue_lists(Query *query, int64_t wanted) {
  Order *order = &query->order;
  const int64_t size = PANEL * query->tables->centroids.num_panels;
  const float limit = limit_for(order->scores, size, wanted < QUEUE ? wanted : QUEUE);
  Candidate *picked = query->best;
  int64_t count = 0;
  for (int64_t start = 0; start < size; start += PANEL)
    for (uint64_t mask = kernels->below_in_panel(order->scores + start, limit); mask; mask &= mask - 1) {
      const int64_t list = start + __builtin_ctzll(mask);
      picked[count++] = (Candidate){order->scores[list], 0, list};
    }
  /* Without a limit there may be far more than are wanted. */
  const int64_t most = 2 * wanted + 32 < QUEUE ? 2 * wanted + 32 : QUEUE;
  order->next = 0, order->queued = count < most ? count : most;
  if (count > most) sort_part(picked, count, most - 1, most);
  sort_into(order->queue, picked, order->queued);
  for (int64_t at = 0; at < order->queued; at++) order->scores[picked[at].key] = INFINITY;
}

Scored next_list(Query *query) {
  Order *order = &query->order;
  if (order->given) {
    const int64_t list = order->given[order->taken++];
    return (Scored){0, list >= 0 && list < query->tables->num_lists ? (int32_t)list : -1};
  }
  if (order->next == order->queued) queue_lists(query, query->search->patience + order->taken / 2);
  order->taken = order->queued ? order->taken + 1 : order->count;
  return order->queued ? order->queue[order->next++] : (Scored){0, -1};
}
