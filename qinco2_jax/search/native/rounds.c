/* One round of scanning: the lists that some queries have asked for, each read once for them all. */
#include "query.h"

/* A stable radix sort, by one byte of the lists' numbers at a time. */
static void sort_by_list(Round *round, int64_t num_lists) {
  for (int shift = 0; (num_lists - 1) >> shift; shift += 8) {
    int64_t starts[LEVELS + 1] = {0};
    Probe *from = round->probes, *to = round->spare;
    for (int64_t at = 0; at < round->count; at++) starts[(from[at].list >> shift & 255) + 1]++;
    for (int digit = 1; digit < LEVELS; digit++) starts[digit] += starts[digit - 1];
    for (int64_t at = 0; at < round->count; at++) to[starts[from[at].list >> shift & 255]++] = from[at];
    round->probes = to, round->spare = from;
  }
}

bool plan_round(Round *round, Query *queries, int64_t count) {
  if (!round->asked) round->planned = 0;
  round->planned += choose_lists(queries + round->asked++, round->probes + round->planned);
  if (round->asked < count) return true;
  round->count = round->planned, round->done = round->asked = 0;
  /* A query that comes alone takes its lists in this order too, and so gets the same results. */
  if (!queries->tables->code_bytes) sort_by_list(round, queries->tables->num_lists);
  return round->count > 0;
}

void scan_next(Round *round) {
  const Probe *probes = round->probes + round->done, *end = round->probes + round->count;
  const Search *search = probes->query->search;
  const int64_t list = probes->list, *origins = search->tables->origin_of;
  Asker askers[ASKERS];
  int count = 0;
  for (; count < ASKERS && probes + count < end && probes[count].list == list; count++) {
    const Probe probe = probes[count];
    use_origin(probe.query, origins ? origins[list] : -1);
    askers[count] = (Asker){probe.query, terms_of(probe), probe.turn};
  }
  round->done += count;
  const int64_t following = round->done < round->count ? probes[count].list : list;
  for (int64_t number = 0; number < search->num_segments; number++) {
    const Planes *segment = search->segments + number;
    const Visit visit = {segment, number << ROW_BITS, range_of(segment, list),
                         segment->marked.count > 0, segment->offsets[following]};
    if (segment->blocks)
      scan_blocks(askers, count, &visit);
    else
      scan_rows(askers, &visit); /* whose party is one query */
  }
}
