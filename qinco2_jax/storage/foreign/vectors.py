"""`open_vectors`: any supported file, or several, as one lazy matrix."""

import copy
import functools
import glob
import operator
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, reading
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.storage.foreign import formats

_MAX_OPEN_FILES = 128
_SCAN_VALUES = 2**22


def open_vectors(path: PathLike, *, role: str = "train") -> "Vectors":
    """Opens a file of vectors without reading it, wherever the format allows.

    Args:
        path: A file, or a glob or folder of shards, which join in natural order. `file.npz:name`
            picks one of several matrices, in .npz, .safetensors, .hdf5 and .parquet files.
        role: The matrix to take if a file has several and none is picked. An ann-benchmarks file
            has "train", "test" and "neighbors".
    """
    return Vectors(str(path), *find_files(path), role)


def find_files(path: PathLike) -> tuple[list[Path], str | None]:
    """The files that `path` stands for, in order, and the matrix that it picks."""
    pattern, name = os.path.expanduser(path), None
    if not pattern:
        raise InputError("The path is empty.")
    if not os.path.exists(pattern):
        before, colon, after = pattern.rpartition(":")
        if colon and (os.path.exists(before) or glob.glob(before)):
            pattern, name = before, after
    if os.path.isfile(pattern):
        return [Path(pattern).absolute()], name
    if os.path.isdir(pattern):
        files = [p for p in Path(pattern).iterdir() if p.suffix.lower() in formats.SUFFIXES]
        files = [p for p in files if not p.name.startswith(".")]
        if not files:
            raise InputError(f"{path} is a folder with no {', '.join(formats.SUFFIXES)} files.")
    else:
        files = [Path(p) for p in glob.glob(pattern, recursive=True) if os.path.isfile(p)]
        files = [p for p in files if not p.name.endswith(".npy.json")]  # the records of code files
        if not files:
            raise InputError(f"{path} does not exist, or matches no regular file.")
    return sorted((file.absolute() for file in files), key=_natural), name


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
        self._open = functools.lru_cache(_MAX_OPEN_FILES)(
            lambda file: formats.open_matrix(file, name, role)
        )
        first = self._open(files[0])
        counts, self.dtype, self.is_random_access = [0], first.dtype.newbyteorder("="), True
        for file in files:
            matrix = self._open(file)
            if matrix.shape[1] != first.shape[1]:
                raise InputError(
                    f"{file} has shape {matrix.shape}, but {files[0]} has {first.shape}."
                )
            if matrix.warning:
                warnings.warn(matrix.warning, stacklevel=3)
            if matrix.dtype.newbyteorder("=") != self.dtype:
                self.dtype = _common_type(self.dtype, matrix.dtype)
            self.is_random_access &= matrix.take is not None
            counts.append(matrix.shape[0])
        self._starts = np.cumsum(counts)
        self.shape = (int(self._starts[-1]), first.shape[1])
        self.metric = first.metric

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


def _natural(path: Path) -> list[Any]:
    """Sorts part2 before part10."""
    pieces = re.split(r"(\d+)", str(path))
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]
