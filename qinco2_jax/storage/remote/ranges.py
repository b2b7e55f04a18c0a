"""Reading parts of an object, as a file or as an array, with many requests at once."""

import functools
import io
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np

from qinco2_jax.storage.remote import clients

Item = TypeVar("Item")
Result = TypeVar("Result")

RANGE_BYTES = 2**23  # the most that one request fetches

_HEAD_BYTES = 2**16  # readers look at a header several times, so it is fetched once and kept
_READ_AHEAD_BYTES = 2**16
_MAX_GAP_BYTES = 2**15  # between two rows that one request fetches


class Version(NamedTuple):
    """One version of an object. All that is read from it comes from that version."""

    url: str
    tag: str
    size: int

    def read(self, start: int, stop: int) -> bytes:
        """These bytes, or as many of them as there are."""
        stop = min(stop, self.size)
        if stop <= _HEAD_BYTES and self.tag:
            return _head(self)[start:stop]
        starts = range(start, stop, RANGE_BYTES)
        return b"".join(at_once(lambda at: self.fetch(at, min(at + RANGE_BYTES, stop)), starts))

    def fetch(self, start: int, stop: int) -> bytes:
        """These bytes, in one request."""
        return clients.read(self.url, self.tag, start, stop) if start < stop else b""


def at_once(request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, on threads that the whole process shares. `request` must not call this again."""
    items = list(items)
    return list((_threads(os.getpid()).map if len(items) > 1 else map)(request, items))


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """A forked process needs its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(clients.REQUESTS_AT_ONCE, f"qinco2-requests-{process}")


@functools.lru_cache(256)
def _head(version: Version) -> bytes:
    return version.fetch(0, min(version.size, _HEAD_BYTES))


def open_object(version: Version) -> IO[bytes]:
    """A file that fetches what is read from it."""
    return io.BufferedReader(_ObjectFile(version), _READ_AHEAD_BYTES)


class _ObjectFile(io.RawIOBase):
    """It fetches further ahead the longer it is read in order, so a scan takes few requests."""

    def __init__(self, version: Version) -> None:
        self._version, self._position = version, 0
        self._start, self._fetched = 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._version.size)[whence]
        if position < 0:
            raise OSError("cannot seek before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        offset, wanted = self._position - self._start, len(buffer)
        if not 0 <= offset < len(self._fetched):
            ahead = min(4 * offset, RANGE_BYTES) if offset == len(self._fetched) else 0
            self._fetched = self._version.read(self._position, self._position + max(wanted, ahead))
            self._start, offset = self._position, 0
        data = memoryview(self._fetched)[offset : offset + wanted]
        buffer[: len(data)] = data
        self._position += len(data)
        if len(self._fetched) > RANGE_BYTES:  # one large read, which is not worth keeping
            self._start, self._fetched = self._position, b""
        return len(data)


class RemoteArray:
    """An array in an object, as a memory map is in a file. Only the rows asked for are fetched."""

    def __init__(self, version: Version, dtype: Any, shape: tuple[int, ...], offset: int) -> None:
        self._version, self._offset = version, offset
        self.dtype, self.shape, self.ndim = np.dtype(dtype), shape, len(shape)
        self._row_bytes = self.dtype.itemsize * math.prod(shape[1:])

    def __getitem__(self, key: slice | np.ndarray) -> np.ndarray:
        """A stretch of rows, or those with these increasing numbers."""
        rows = np.arange(*key.indices(self.shape[0])) if isinstance(key, slice) else key
        result = np.empty((len(rows), *self.shape[1:]), self.dtype)
        is_far = np.diff(rows) * self._row_bytes > _MAX_GAP_BYTES + self._row_bytes
        is_far |= np.diff(rows * self._row_bytes // RANGE_BYTES) > 0
        runs = np.split(np.arange(len(rows)), np.flatnonzero(is_far) + 1) if len(rows) else []
        read = self._version.read if len(runs) == 1 else self._version.fetch

        def fill(run: np.ndarray) -> None:
            first, last = int(rows[run[0]]), int(rows[run[-1]])
            start = self._offset + first * self._row_bytes
            data = read(start, start + (last + 1 - first) * self._row_bytes)
            block = np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])
            result[run] = block[rows[run] - first]

        at_once(fill, runs)
        return result
