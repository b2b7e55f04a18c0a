"""`Rows`, the matrix that the package reads vectors and codes from."""

import abc
import functools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qinco2_jax.arrays import as_array, is_jax_array, spread
from qinco2_jax.codec.checks import ARRAY, check_codes, check_vector_shape, finite, in_range
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError
from qinco2_jax.host import parallel

_FULL_SCAN_BYTES = 2**31
_READERS = 4


class Rows(abc.ABC):
    """A matrix that may be on disk. `as_rows` makes one of whatever a caller passes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    source: str = ARRAY  # how an error names it
    files: tuple[Path, ...] = ()
    metric: str | None = None  # the one that its file declares
    is_random_access: bool = True  # whether scattered rows are cheap to read

    def __len__(self) -> int:
        return self.shape[0]

    @abc.abstractmethod
    def __getitem__(self, rows: slice | np.ndarray, /) -> np.ndarray:
        """A stretch of rows, or those with these increasing numbers, unchecked."""

    def mapped(self) -> np.ndarray | None:
        """All the rows as one array in memory or mapped, if that is how they lie."""
        return None

    def locate(self, row: int) -> str:
        """How an error names one row."""
        return f"Row {row}"

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """`self[start:stop]` as float32, refusing a value that is not finite."""
        return self._finite(self[start:stop], range(start, len(self)))

    def blocks(self, max_values: int = 2**23) -> Iterator[np.ndarray]:
        """`read` for all rows, in consecutive blocks."""
        block = max(1, max_values // self.shape[1])
        return (self.read(start, start + block) for start in range(0, len(self), block))

    def pick(self, rows: np.ndarray) -> np.ndarray:
        """`read` for increasing row numbers."""
        return self._finite(self[rows], rows)

    def pick_evenly(self, count: int) -> np.ndarray:
        """`read` for a `spread` of `count` rows, or for all if there are fewer."""
        numbers = spread(len(self), count)
        if not self.is_random_access:  # each part would take a scan of the file
            return self.pick(numbers)
        rows = np.empty((len(numbers), self.shape[1]), np.float32)

        def fill(some: slice) -> None:
            rows[some] = self.pick(numbers[some])

        parallel.by_slices(fill, len(rows), rows.size)
        return rows

    @property
    def is_large(self) -> bool:
        """Whether it has over 2 GB as float32."""
        return 4 * len(self) * self.shape[1] > _FULL_SCAN_BYTES

    def checksum(self) -> int:
        """Tells these rows from any others, and finds a NaN."""
        size = max(1, 2**20 // self.shape[1])
        starts, threads = range(0, len(self), size), _READERS if self.is_random_access else 1
        blocks = parallel.map_ahead(lambda start: self.read(start, start + size), starts, threads)
        return functools.reduce(lambda crc, block: zlib.crc32(block.data, crc), blocks, 0)

    def quick_checksum(self) -> int:
        """`checksum`, but of only 4,096 rows if it `is_large`."""
        if not self.is_large:
            return self.checksum()
        # Workdirs and code files store this number, so the choice of rows must never change.
        count = min(4096, len(self))
        return zlib.crc32(self.pick(np.arange(count) * len(self) // count).data)

    def _finite(self, values: np.ndarray, rows: range | np.ndarray) -> np.ndarray:
        return finite(values, lambda row: self.locate(int(rows[row])))


RowsLike: TypeAlias = Rows | ArrayLike


class _ArrayRows(Rows):
    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, tuple(array.shape), array.dtype
        self.is_random_access = isinstance(array, np.ndarray)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return np.asarray(self._array[rows])

    def mapped(self) -> np.ndarray | None:
        return self._array if self.is_random_access else None


class Changed(Rows):
    """Other rows, which `change(block, row_numbers)` alters as they are read."""

    def __init__(self, whole: Rows, change: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self._whole, self._change = whole, change
        self.shape, self.dtype, self.source = whole.shape, np.dtype(np.float32), whole.source
        self.files, self.is_random_access = whole.files, whole.is_random_access

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if not isinstance(rows, slice):
            return self._change(self._whole.pick(rows), rows)
        start, stop, _ = rows.indices(len(self))
        return self._change(self._whole.read(start, stop), np.arange(start, stop))


def as_rows(value: RowsLike) -> Rows:
    """The boundary at which a caller's object becomes `Rows`. One vector becomes one row."""
    if type(value) is not np.ndarray and isinstance(value, Rows):  # the first test is the quicker
        return value
    array = as_array(value)
    if len(array.shape) not in (1, 2):
        raise InputError(f"The array has shape {array.shape}, not (rows, columns).")
    is_loaded = len(array.shape) == 1 or is_jax_array(array)
    return _ArrayRows(np.array(array, copy=None, ndmin=2) if is_loaded else array)


def as_vectors(value: RowsLike, dim: int | None = None) -> Rows:
    """`as_rows`, refusing anything but real vectors, of dimension `dim` if that is given."""
    rows = as_rows(value)
    check_vector_shape(rows, rows.shape[1] if dim is None else dim, rows.source)
    return rows


def as_codes(value: RowsLike, model: Any, metric: str | None = None) -> Rows:
    """`as_rows`, refusing anything but this model's codes or their first columns."""
    rows = as_rows(value)
    check_codes(rows, model, rows.source, metric)
    return rows


def read_codes(
    codes: Rows, config: ModelConfig, start: int = 0, stop: int | None = None
) -> np.ndarray:
    """`codes[start:stop]` in the model's code type, refusing a code out of range."""
    return in_range(codes[start:stop], config, codes.source, start)
