"""`open_vectors`: any supported file, or several, as one lazy matrix."""

import copy
import functools
import logging
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax import origins
from qinco2_jax.errors import InputError
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.storage.foreign.formats.matrix import Matrix
from qinco2_jax.storage.foreign.open_files import OpenFiles
from qinco2_jax.storage.foreign.shards import find_files

_log = logging.getLogger(__name__)


def open_vectors(path: PathLike, *, role: str = "train") -> "Vectors":
    """Opens a file of vectors without reading it, wherever the format allows.

    Args:
        path: A file, or a glob or folder of shards, which join in natural order. `file.npz:name`
            picks one of several matrices, in .npz, .safetensors, .hdf5 and table files.
        role: The matrix to take if a file has several and none is picked. An ann-benchmarks file
            has "train", "test" and "neighbors".
    """
    files, name = find_files(path)
    vectors = Vectors(str(path), files, name, role)
    if chosen := {key: text for key, text in vectors.chosen.items() if key == "files" or not name}:
        _log.info(f"Reading {path}: {'; '.join(f'{key} {text}' for key, text in chosen.items())}.")
    return vectors


class Vectors(Rows):
    """A read-only matrix on disk. Index it like a NumPy array: only those rows are read.

    Attributes:
        shape: (rows, dimension).
        dtype: The type of the stored values.
        files: The files, in order.
        metric: The metric that an ann-benchmarks file declares, or None.
    """

    ndim = 2
    chosen: dict[str, str]  # what was taken from a folder, a table or a container, for messages
    made_by: tuple[tuple[Path, origins.Origin], ...] = ()  # each code file, with its record

    def __init__(self, source: str, files: Sequence[Path], name: str | None, role: str) -> None:
        self._shards = OpenFiles(files, name, role)
        self.source, self.files = source, self._shards.files
        first: Matrix | None = None
        unfilled: Matrix | None = None
        counts, dtypes, headers = [0], set(), {}
        opened = self._shards.map(self._shards.opened, range(len(files)))
        for file, matrix in zip(files, opened, strict=True):
            counts.append(matrix.shape[0])
            self.made_by += ((file, matrix.origin),) if matrix.origin else ()
            if not matrix.shape[0]:  # its type and width are arbitrary, as in `np.array([])`
                unfilled = matrix if matrix.shape[1] else unfilled
                headers[file] = {*matrix.columns} - {""}
                continue
            if first is None:
                first, first_file = matrix, file
            if matrix.shape[1] != first.shape[1]:
                raise InputError(
                    f"{file} has shape {matrix.shape}, but {first_file} has {first.shape}."
                )
            if matrix.columns and first.columns not in ((), matrix.columns):
                raise InputError(f"{file} has its vectors in other columns than {first_file}.")
            dtypes.add(matrix.dtype.newbyteorder("="))
            self.is_random_access &= matrix.take is not None
        if (first := first or unfilled) is None:
            raise InputError(f"{source} is empty: it has 0 vectors, and at least 1 is needed.")
        for file, names in headers.items():  # a server's error page also looks like a header
            if names and not names >= {*(first.columns or [""])}:
                raise InputError(f"{file} has no rows, and not the header of the other files.")
        self._starts = np.cumsum(counts)
        self.shape, self.metric = (int(self._starts[-1]), first.shape[1]), first.metric
        self.dtype = functools.reduce(_common_type, dtypes or {first.dtype.newbyteorder("=")})
        parts = {"columns" if first.columns[1:] else "column": first.columns}
        parts |= {"array": (first.array,) if first.array else ()}
        if len(files) > 1 or files[0].name not in source:
            parts["files"] = tuple(file.name for file in files)
        self.chosen = {key: _in_short(names) for key, names in parts.items() if any(names)}

    def __repr__(self) -> str:
        return f"Vectors({self.source!r}, shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __iter__(self) -> Iterator[np.ndarray]:
        for start in range(0, len(self), 1024):
            yield from self[start : start + 1024]

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple):
            if not key or key[0] is Ellipsis or key[0] is None:
                return self[:][key]
            rows = self[key[0]]
            if isinstance(key[0], slice):
                return rows[:, *key[1:]]
            # NumPy pairs the rows' numbers with the columns', so it gets the places of those read.
            places = np.arange(rows.size // self.shape[1]).reshape(rows.shape[:-1])
            return rows.reshape(-1, self.shape[1])[places, *key[1:]]
        if isinstance(key, slice):
            span = range(len(self))[key]
            return (
                self._gather(span)
                if span.step == 1
                else self._take(np.arange(*key.indices(len(self))))
            )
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

    def check_made_by(self, model: Any, metric: str | None) -> None:
        """Refuses another model's codes and, if it is given, a metric that they do not suit."""
        if not self.made_by:
            return
        import jax  # which other vectors do not need

        from qinco2_jax.codec.model import fingerprint
        from qinco2_jax.host.metrics import coded_for

        if not isinstance(model.mean, jax.core.Tracer):
            now = {"model": fingerprint(model)} | ({"metric": coded_for(metric)} if metric else {})
            for file, origin in self.made_by:
                fault = f"{file} was made by another model, or for another metric"
                origins.check(origin, now, fault, "Use those that encoded it, or encode again.")

    def mapped(self) -> np.ndarray | None:
        """The rows of a single mapped file."""
        whole = self._shards.opened(0).whole if len(self.files) == 1 else None
        return None if whole is None else whole[: len(self)]

    def locate(self, row: int) -> str:
        """A row's file and its number there, for an error."""
        shard = int(np.searchsorted(self._starts, row, "right")) - 1
        return f"{self.files[shard]}: row {row - self._starts[shard]}"

    def _take(self, rows: np.ndarray) -> np.ndarray:
        if (rows[1:] > rows[:-1]).all():
            return self._gather(rows)
        distinct, places = np.unique(rows, return_inverse=True)
        return self._gather(distinct)[places]

    def _gather(self, rows: range | np.ndarray) -> np.ndarray:
        """A new array of increasing rows, from the files that hold them."""
        if isinstance(rows, range):
            bounds = np.minimum(np.maximum(self._starts - rows.start, 0), len(rows))
        else:
            bounds = np.searchsorted(rows, self._starts)
        block = np.empty((len(rows), self.shape[1]), self.dtype)

        def fill(number: int) -> None:
            nonlocal block
            share, first = slice(*bounds[number : number + 2]), int(self._starts[number])
            with self._shards.using(number) as matrix:
                if isinstance(wanted := rows[share], range):
                    part = matrix.read(wanted.start - first, wanted.stop - first)
                else:
                    part = matrix.pick(wanted - first)
                if len(part) == len(rows):  # it is copied only if it is a view of the file's rows
                    block = part.astype(self.dtype, "C", copy=not part.flags.owndata)
                else:
                    block[share] = part

        list(self._shards.map(fill, np.flatnonzero(bounds[1:] > bounds[:-1]).tolist()))
        return block


def _common_type(first: np.dtype, second: np.dtype) -> np.dtype:
    return np.result_type(*(d if d.kind in "biuf" else np.float32 for d in (first, second)))


def _in_short(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) < 4 else f"{names[0]} to {names[-1]} ({len(names):,})"
