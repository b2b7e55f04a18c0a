"""Host threads, for work that releases the interpreter lock."""

import collections
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_PART_VALUES = 2**19  # what a thread works on at once


def num_cores() -> int:
    """The cores to keep busy: the visible ones, within `OMP_NUM_THREADS`."""
    cores = visible_cores()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # it may be a list
    return min(cores, (asked.isdecimal() and int(asked)) or cores)


def search_cores() -> int:
    """A program that has limited Faiss's threads means that for the index too."""
    limit = getattr(sys.modules.get("faiss"), "omp_get_max_threads", num_cores)
    return min(limit(), num_cores())


def visible_cores() -> int:
    """The cores on which this process may be scheduled."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map` on threads, in order. It runs only a little ahead, so memory stays bounded.

    With 0 threads it is a plain `map`, for work that would not repay starting any.
    """
    if not threads:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def by_parts(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Returns `function(rows)`, worked out a few thousand rows at a time on every core."""
    parts = np.array_split(rows, len(rows) // 4096 + 1)
    return np.concatenate([*map_ahead(function, parts, num_cores())])


def by_slices(function: Callable[[slice], Result], count: int, values: int) -> list[Result]:
    """Calls `function` on every core, for equal slices of `count` rows that hold so many values."""
    parts = min(-(-values // _PART_VALUES), count)
    slices = (slice(count * n // parts, count * (n + 1) // parts) for n in range(parts))
    return [*map_ahead(function, slices, num_cores() * (parts > 1))]
