"""The scan's inner loops, which Numba compiles on first use and keeps on disk."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _compiled(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return numba.njit(nogil=True, cache=True, **options)(function)
        except RuntimeError:  # there is no folder to keep it in
            return numba.njit(nogil=True, **options)(function)

    return decorate


@_compiled(fastmath=True)
def fill_tables(
    products: np.ndarray, num_additive: int, groups: np.ndarray, tables: np.ndarray
) -> None:
    """Writes the rows of each query's table that belong to codes.

    Args:
        products: (queries, ...): with each additive codeword, and then with each product axis.
        num_additive: The additive decoder's columns.
        groups: (product codes, axes, size): the product codebooks, transposed.
        tables: (queries, columns, at least size).
    """
    num_groups, num_axes, size = groups.shape
    for query in range(len(products)):
        table, parts = tables[query], products[query, num_additive * size :]
        for column in range(num_additive):
            source, target = products[query, column * size :], table[column]
            for code in range(size):
                target[code] = source[code]
        for group in range(num_groups):
            target = table[num_additive + group]
            target[:size] = 0
            for axis in range(num_axes):
                part, source = parts[group * num_axes + axis], groups[group, axis]
                for code in range(size):
                    target[code] += part * source[code]


@_compiled(fastmath=True)
def list_terms(
    queries: np.ndarray, bases: np.ndarray, probes: np.ndarray, is_ip: bool
) -> np.ndarray:
    """The cost of each probed list's base."""
    terms = np.empty(probes.shape, np.float32)
    for query in range(len(queries)):
        for probe in range(probes.shape[1]):
            q, c = queries[query], bases[max(probes[query, probe], 0)]
            total = np.float32(0)
            for axis in range(len(q)):
                total += -q[axis] * c[axis] if is_ip else (q[axis] - c[axis]) ** 2
            terms[query, probe] = total
    return terms


@_compiled()
def scan(
    tables: np.ndarray,
    probes: np.ndarray,
    terms: np.ndarray,
    offsets: np.ndarray,
    allowed: np.ndarray,
    entries: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each query's `count` cheapest entries: their costs, rows and lists, padded with row -1.

    An entry costs its list's term, plus one value of the query's table for each of its columns.
    Of equal entries, the earlier comes first.

    Args:
        tables: (queries, columns, values).
        probes: (queries, nprobe) lists, or -1.
        terms: (queries, nprobe).
        offsets: Where each list begins in `allowed` or, if that is empty, in `entries`.
        allowed: The rows that a filter passes.
        entries: (rows, columns).
        count: The shortlist's length.
    """
    costs = np.full((len(tables), count), np.inf, np.float32)
    rows = np.full((len(tables), count), -1, np.int64)
    lists = np.zeros((len(tables), count), np.int64)
    for query in range(len(tables)):
        table, heap = tables[query], (costs[query], rows[query], lists[query])
        worst = costs[query, 0]
        for probe in range(probes.shape[1]):
            number = probes[query, probe]
            if number < 0:
                continue
            last = offsets[number + 1] - 1
            for place in range(offsets[number], last + 1, 4):
                # Four rows at a time keep the processor busy while each waits for its look-ups.
                four = place, min(place + 1, last), min(place + 2, last), min(place + 3, last)
                if len(allowed):
                    four = allowed[four[0]], allowed[four[1]], allowed[four[2]], allowed[four[3]]
                sums = _sums(table, entries, four, terms[query, probe])
                if min(sums) < worst:
                    for lane in range(min(4, last + 1 - place)):
                        if sums[lane] < worst:
                            _sift(heap, count, sums[lane], four[lane], number)
                            worst = costs[query, 0]
        for size in range(count - 1, 0, -1):  # heapsort
            item = heap[0][size], heap[1][size], heap[2][size]
            heap[0][size], heap[1][size], heap[2][size] = heap[0][0], heap[1][0], heap[2][0]
            _sift(heap, size, item[0], item[1], item[2])
    return costs, rows, lists


@_compiled(inline="always")
def _sums(table: np.ndarray, entries: np.ndarray, four: Any, term: Any) -> Any:
    # Unsigned, or Numba would check every index for being negative.
    w, x, y, z = np.uint64(four[0]), np.uint64(four[1]), np.uint64(four[2]), np.uint64(four[3])
    a = b = c = d = term
    for column in range(np.uint64(entries.shape[1])):
        a += table[column, entries[w, column]]
        b += table[column, entries[x, column]]
        c += table[column, entries[y, column]]
        d += table[column, entries[z, column]]
    return a, b, c, d


@_compiled()
def _sift(heap: Any, size: int, cost: Any, row: int, number: int) -> None:
    """Puts an entry in the place of a max-heap's worst."""
    costs, rows, lists = heap
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and (costs[child + 1], rows[child + 1]) > (costs[child], rows[child]):
            child += 1
        if (costs[child], rows[child]) <= (cost, row):
            break
        costs[place], rows[place], lists[place] = costs[child], rows[child], lists[child]
        place = child
    costs[place], rows[place], lists[place] = cost, row, number
