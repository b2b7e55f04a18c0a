"""A temporary file for the rows of a format that can only be read from its start."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from qinco2_jax.storage.foreign.formats.matrix import Matrix


def spill(blocks: Iterable[np.ndarray], columns: Sequence[str]) -> Matrix:
    """Writes blocks of one type and width to a nameless file, which lasts as long as the result."""
    with tempfile.TemporaryFile() as file:
        descriptor = os.dup(file.fileno())
    count, dim, dtype = 0, 0, np.dtype(np.float32)

    def read(start: int, stop: int) -> np.ndarray:
        # A memory map would count every row that was read towards the memory of the process.
        rows = np.empty((stop - start, dim), dtype)
        unread, end = rows.reshape(-1).view(np.uint8), stop * dim * dtype.itemsize
        while len(unread):
            if not (size := os.preadv(descriptor, [unread.data], end - len(unread))):
                raise IndexError(f"there is no row {stop - 1}")
            unread = unread[size:]
        return rows

    def take(rows: np.ndarray) -> np.ndarray:
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        return np.concatenate([read(int(run[0]), int(run[-1]) + 1) for run in runs])

    weakref.finalize(read, os.close, descriptor)
    for block in filter(len, blocks):
        count, dim, dtype = count + len(block), block.shape[1], block.dtype
        _append(descriptor, block)
    return Matrix((count, dim), dtype, read, take, columns=tuple(columns))


def _append(descriptor: int, block: np.ndarray) -> None:
    try:
        with open(descriptor, "ab", closefd=False) as file:
            file.write(np.ascontiguousarray(block).data)
    except OSError as error:
        place = f"in {tempfile.gettempdir()}, which keeps parsed rows; TMPDIR names another folder"
        raise OSError(error.errno, f"{error.strerror} {place}") from error
