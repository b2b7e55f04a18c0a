"""Loops that Numba compiles on first use, and keeps on disk."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.registry import cpu_target


def compiled(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit` with a cache, whose faults cost a compilation and nothing else.

    A loop that Python calls writes into its arguments, and returns at most a number. If Ctrl-C
    comes while Numba wraps an array for Python, the caller gets a `SystemError`.
    """

    def decorate(function: Any) -> Any:
        try:
            dispatcher = numba.njit(nogil=True, cache=True, **options)(function)
        except RuntimeError:  # there is no folder to keep it in
            return numba.njit(nogil=True, **options)(function)
        if hasattr(dispatcher, "_cache"):  # it has none when NUMBA_DISABLE_JIT is set
            dispatcher._cache = _ForgivingCache(dispatcher._cache)
        return dispatcher

    return decorate


def leaf(**options: Any) -> Callable[[Any], Any]:
    """`compiled`, for a loop that allocates nothing. Numba then counts no references in it."""
    return compiled(_nrt=False, **options)


def has_feature(name: str) -> bool:
    """Whether the processor that Numba compiles for has these instructions, by LLVM's name."""
    return f"+{name}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


class _ForgivingCache:
    """Numba's own cache raises at every call once a file is cut short, or the disk is full."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:
            with contextlib.suppress(OSError):
                self._cache.flush()  # so that the new code takes the place of the damaged
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            self._cache.save_overload(*arguments)
