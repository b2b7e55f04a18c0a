"""Host threads, for work that releases the interpreter lock."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jax._src import xla_bridge

from qinco2_jax.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


_lost_threads = False


def _note_fork() -> None:
    global _lost_threads
    _lost_threads = bool(xla_bridge._backends)  # the public accessors would start a backend


os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    """Refuses work that would wait for ever on threads that a fork left behind."""
    if _lost_threads:
        raise InputError(
            "This process is a fork of one that had already used JAX, whose threads do not survive "
            'a fork. Use threads, or start workers with multiprocessing.get_context("spawn").'
        )


def num_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map` on threads, in order. It runs only a little ahead, so memory stays bounded."""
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
