"""`Rows`, the matrix that the package reads vectors and codes from."""

import abc
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError
from qinco2_jax.host.objects import as_array, is_jax_array

_FULL_SCAN_BYTES = 2**31


def spread(total: int, count: int, seed: int = 0) -> np.ndarray:
    """`count` increasing row numbers below `total`, or all of them if there are fewer.

    The rows are cut into equal stretches, and one is drawn at random from each. A fixed stride
    would see only one source in data that takes its rows from several in turn.
    """
    count = max(0, min(count, total))
    whole, rest = divmod(total, max(count, 1))
    steps = np.arange(count + 1, dtype=np.int64)
    bounds = steps * whole + steps * rest // max(count, 1)
    return np.random.default_rng(seed).integers(bounds[:-1], bounds[1:])


class Rows(abc.ABC):
    """A matrix that may be on disk. `as_rows` makes one of whatever a caller passes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    source: str = "The array"  # how an error names it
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
        return self.pick(spread(len(self), count))

    def checksum(self) -> int:
        """Tells these rows from others, and finds a NaN. Above 2 GB it covers only 4,096 rows."""
        is_large = 4 * len(self) * self.shape[1] > _FULL_SCAN_BYTES
        # Workdirs and code files store this number, so the choice of rows must never change.
        strided = np.arange(min(4096, len(self))) * len(self) // min(4096, max(1, len(self)))
        checksum = 0
        for block in [self.pick(strided)] if is_large else self.blocks(2**20):
            checksum = zlib.crc32(block.data, checksum)
        return checksum

    def _finite(self, values: np.ndarray, rows: range | np.ndarray) -> np.ndarray:
        if values.dtype != np.float32:
            with np.errstate(over="ignore", invalid="ignore"):
                values = values.astype(np.float32)
        block = np.ascontiguousarray(values)
        if not np.isfinite(block).all():
            row = int(rows[int(np.isfinite(block).all(axis=1).argmin())])
            raise InputError(
                f"{self.locate(row)} has a NaN, an infinity or a value too large for float32. "
                "Remove or repair that row (the first is row 0)."
            )
        return block


RowsLike: TypeAlias = Rows | ArrayLike


class _ArrayRows(Rows):
    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, tuple(array.shape), array.dtype
        self.is_random_access = isinstance(array, np.ndarray)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return np.asarray(self._array[rows])

    def mapped(self) -> np.ndarray | None:
        return self._array if self.is_random_access else None


def as_rows(value: RowsLike) -> Rows:
    """The boundary at which a caller's object becomes `Rows`. One vector becomes one row."""
    if isinstance(value, Rows):
        return value
    array = as_array(value)
    if len(array.shape) not in (1, 2):
        raise InputError(f"The array has shape {array.shape}, not (rows, columns).")
    is_loaded = len(array.shape) == 1 or is_jax_array(array)
    return _ArrayRows(np.atleast_2d(np.asarray(array)) if is_loaded else array)


def as_vectors(value: RowsLike, dim: int | None = None) -> Rows:
    """`as_rows`, refusing anything but real vectors, of dimension `dim` if that is given."""
    rows = as_rows(value)
    check_vector_shape(rows, rows.shape[1] if dim is None else dim, rows.source)
    return rows


def checked_vectors(value: Any, dim: int | None = None) -> Any:
    """Vectors with any leading axes, for a pure function. A JAX array's values stay unchecked."""
    array = as_array(value)
    dim = dim or (array.shape[-1] if array.shape else 1)
    check_vector_shape(array, dim)
    if is_jax_array(array):
        return array
    return as_rows(np.reshape(array, (-1, dim))).read().reshape(array.shape)


def checked_batch(value: Any, mask: Any, dim: int | None = None) -> tuple[Any, Any]:
    """`checked_vectors`, and their mask in float32. Padding may hold anything, even NaN."""
    array = as_array(value)
    if mask is None:
        return checked_vectors(array, dim), np.ones(array.shape[:-1], np.float32)
    check_vector_shape(array, dim or (array.shape[-1] if array.shape else 1))
    mask = mask.astype(np.float32) if is_jax_array(mask) else np.asarray(mask, np.float32)
    if mask.shape != array.shape[:-1]:
        raise InputError(f"mask has shape {mask.shape}, but shape {array.shape[:-1]} is needed.")
    if not is_jax_array(array):
        array = np.asarray(array)
        if not is_jax_array(mask):
            checked_vectors(np.where(mask[..., None] != 0, array, 0))
    return array, mask


def as_codes(value: RowsLike, config: ModelConfig) -> Rows:
    """`as_rows`, refusing anything but this model's codes or their first columns."""
    rows = as_rows(value)
    check_code_shape(rows, config, rows.source)
    return rows


def is_real(dtype: np.dtype) -> bool:
    """Whether this is a type of real numbers; bfloat16 is one."""
    return dtype.kind in "biuf" or dtype.name.startswith(("bfloat", "float"))


def check_vector_shape(x: Any, dim: int, source: str = Rows.source) -> None:
    """Refuses anything but real numbers whose last axis is `dim`."""
    if not is_real(x.dtype):
        raise InputError(f"{source} holds {x.dtype}, not real numbers.")
    if x.shape[-1:] != (dim,):
        transposed = len(x.shape) == 2 and x.shape[0] == dim
        raise InputError(
            f"{source} has shape {tuple(x.shape)}, but shape (n, {dim}) is needed. "
            + ("It looks transposed: put one vector a row." if transposed else "Is it other data?")
        )


def check_code_shape(codes: Any, config: ModelConfig, source: str = Rows.source) -> None:
    """Refuses anything but integers that are as wide as the model's codes, or a prefix."""
    if codes.dtype.kind not in "iu":
        raise InputError(f"{source} holds {codes.dtype}, but codes are integers.")
    if not codes.shape or not 1 <= codes.shape[-1] <= config.code_width:
        raise InputError(
            f"{source} has shape {tuple(codes.shape)}, "
            f"but this model's codes have shape (n, {config.code_width})."
        )


def read_codes(
    codes: Rows, config: ModelConfig, start: int = 0, stop: int | None = None
) -> np.ndarray:
    """`codes[start:stop]` in the model's code type, refusing a code out of range."""
    block = codes[start:stop]
    sizes = np.array(config.codebook_sizes[: block.shape[1]])
    wrong = (block < 0) | (block >= sizes)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{codes.source} has the code {block[row, column]} in row {start + row}, column "
            f"{column}, out of this model's range of 0 to {sizes[column] - 1}. "
            "Did another model make these codes?"
        )
    return block.astype(config.code_dtype)
