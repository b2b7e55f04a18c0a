/* A max-heap of the cheapest candidates so far. The worst of them is at the root. */
#ifndef HEAP_H
#define HEAP_H

#include "kernels.h"

typedef struct {
  float cost;
  int64_t key; /* of two equal costs, the lower key wins */
} Candidate;

typedef struct {
  Candidate *items;
  int64_t size;
} Heap;

INLINE bool is_worse(Candidate left, Candidate right) {
  return (left.cost > right.cost) | ((left.cost == right.cost) & (left.key > right.key));
}

/* A cost must be below this to enter. */
INLINE float heap_bound(Heap heap) { return heap.items[0].cost; }

INLINE void heap_clear(Heap heap) {
  for (int64_t at = 0; at < heap.size; at++) heap.items[at] = (Candidate){INFINITY, -1};
}

/* Puts a candidate in the place of the worst. */
INLINE void heap_replace(Heap heap, Candidate candidate) {
  int64_t place = 0;
  for (int64_t child = 1; child < heap.size; place = child, child = 2 * child + 1) {
    if (child + 1 < heap.size) child += is_worse(heap.items[child + 1], heap.items[child]);
    if (!is_worse(heap.items[child], candidate)) break;
    heap.items[place] = heap.items[child];
  }
  heap.items[place] = candidate;
}

/* Leaves the items in order, the cheapest first. They no longer form a heap. */
INLINE void heap_sort(Heap heap) {
  while (--heap.size > 0) {
    Candidate last = heap.items[heap.size];
    heap.items[heap.size] = heap.items[0];
    heap_replace(heap, last);
  }
}

#endif
