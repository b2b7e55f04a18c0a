"""`open_vectors`: any supported file, or several, as one lazy matrix."""

import copy
import functools
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, reading
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.storage.foreign import formats
from qinco2_jax.storage.foreign.shards import find_files

_MAX_OPEN_FILES = 128
_SCAN_VALUES = 2**22


def open_vectors(path: PathLike, *, role: str = "train") -> "Vectors":
    """Opens a file of vectors without reading it, wherever the format allows.

    Args:
        path: A file, or a glob or folder of shards, which join in natural order. `file.npz:name`
            picks one of several matrices, in .npz, .safetensors, .hdf5 and table files.
        role: The matrix to take if a file has several and none is picked. An ann-benchmarks file
            has "train", "test" and "neighbors".
    """
    return Vectors(str(path), *find_files(path), role)


class Vectors(Rows):
    """A read-only matrix on disk. Index it like a NumPy array: only those rows are read.

    Attributes:
        shape: (rows, dimension).
        dtype: The type of the stored values.
        files: The files, in order.
        metric: The metric that an ann-benchmarks file declares, or None.
    """

    ndim = 2

    def __init__(self, source: str, files: Sequence[Path], name: str | None, role: str) -> None:
        self.source, self.files = source, tuple(files)
        self._choice = name, role
        self._open = self._opener()
        first: formats.Matrix | None = None
        counts, dtypes = [0], set()
        for file in files:
            matrix = self._open(file)
            counts.append(matrix.shape[0])
            if not matrix.shape[1]:  # an empty table, as Spark leaves
                continue
            if first is None:
                first, first_file = matrix, file
            if matrix.shape[1] != first.shape[1]:
                raise InputError(
                    f"{file} has shape {matrix.shape}, but {first_file} has {first.shape}."
                )
            if matrix.columns and first.columns not in ((), matrix.columns):
                raise InputError(f"{file} has its vectors in other columns than {first_file}.")
            if matrix.warning:
                warnings.warn(matrix.warning, stacklevel=3)
            dtypes.add(matrix.dtype.newbyteorder("="))
            self.is_random_access &= matrix.take is not None
        if first is None:
            raise InputError(f"{source} is empty: it has 0 vectors, and at least 1 is needed.")
        self._starts = np.cumsum(counts)
        self.shape, self.metric = (int(self._starts[-1]), first.shape[1]), first.metric
        self.dtype = functools.reduce(_common_type, dtypes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_open"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open = self._opener()

    def __repr__(self) -> str:
        return f"Vectors({self.source!r}, shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __iter__(self) -> Iterator[np.ndarray]:
        for start in range(0, len(self), 1024):
            yield from self[start : start + 1024]

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple):
            rows = self[key[0] if key and key[0] is not Ellipsis else slice(None)]
            return rows[(slice(None),) * (rows.ndim - 1) + key[1:]]
        if isinstance(key, slice):
            span = range(len(self))[key]
            if span.step == 1:
                return self._read(span.start, max(span.start, span.stop))
            return self._take(np.arange(span.start, span.stop, span.step))
        rows = np.asarray(key)
        if rows.dtype == bool and rows.shape == (len(self),):
            rows = np.flatnonzero(rows)
        count, is_integer = len(self), rows.dtype.kind in "iu"
        if rows.size and not (is_integer and rows.min() >= -count and rows.max() < count):
            raise IndexError(f"{self.source} has {count:,} rows, which {key!r} does not index.")
        flat = rows.astype(np.int64).ravel() % max(1, count)
        return self._take(flat).reshape(*rows.shape, self.shape[1])

    def head(self, count: int) -> "Vectors":
        """The first `count` rows, still unread."""
        first = copy.copy(self)
        first.shape = (min(operator.index(count), len(self)), self.shape[1])
        return first

    def locate(self, row: int) -> str:
        """A row's file and its number there, for an error."""
        shard = int(np.searchsorted(self._starts, row, "right")) - 1
        return f"{self.files[shard]}: row {row - self._starts[shard]}"

    def _opener(self) -> Callable[[Path], formats.Matrix]:
        name, role = self._choice
        return functools.lru_cache(_MAX_OPEN_FILES)(lambda p: formats.open_matrix(p, name, role))

    def _read(self, start: int, stop: int) -> np.ndarray:
        block = np.empty((stop - start, self.shape[1]), self.dtype)
        first = np.searchsorted(self._starts, start, "right") - 1
        for shard in range(first, np.searchsorted(self._starts, stop)):
            offset, file = int(self._starts[shard]), self.files[shard]
            low, high = max(start, offset), min(stop, int(self._starts[shard + 1]))
            if low < high:
                with reading(file, "vector file"):
                    rows = self._open(file).read(low - offset, high - offset)
                    block[low - start : high - start] = rows
        return block

    def _take(self, rows: np.ndarray) -> np.ndarray:
        block = np.empty((len(rows), self.shape[1]), self.dtype)
        order = np.argsort(rows, kind="stable")
        bounds = np.searchsorted(rows[order], self._starts)
        for shard in np.flatnonzero(np.diff(bounds)):
            places, file = order[bounds[shard] : bounds[shard + 1]], self.files[shard]
            with reading(file, "vector file"):
                block[places] = _take_sorted(self._open(file), rows[places] - self._starts[shard])
        return block


def _take_sorted(matrix: formats.Matrix, rows: np.ndarray) -> np.ndarray:
    if matrix.take is not None:
        return matrix.take(rows)
    stretches = rows // max(1, _SCAN_VALUES // matrix.shape[1])
    groups = np.split(rows, np.flatnonzero(np.diff(stretches)) + 1)
    return np.concatenate([matrix.read(g[0], g[-1] + 1)[g - g[0]] for g in groups])


def _common_type(first: np.dtype, second: np.dtype) -> np.dtype:
    return np.result_type(*(d if d.kind in "biuf" else np.float32 for d in (first, second)))
