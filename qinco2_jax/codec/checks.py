"""Checks of vectors and codes, where they enter from the caller."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError


def as_array(rows: Any) -> Any:
    """`rows` itself if it has a shape and slices like an array, however lazily; else an array."""
    if isinstance(getattr(rows, "dtype", None), np.dtype) and hasattr(rows, "shape"):
        return rows
    try:
        return np.asarray(rows)
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected an array with one vector a row: {error}") from None


def as_matrix(rows: Any) -> Any:
    """Like `as_array`, with two axes: a single vector becomes one row."""
    rows = as_array(rows)
    if len(rows.shape) == 1:
        return np.asarray(rows)[None]
    if len(rows.shape) != 2:
        raise InputError(f"{source(rows)} has shape {rows.shape}, not (rows, columns).")
    return rows


def as_vectors(rows: Any, dim: int | None = None) -> Any:
    """Like `as_matrix`, refusing anything but real vectors, of dimension `dim` if that is given."""
    rows = as_matrix(rows)
    check_vector_shape(rows, rows.shape[1] if dim is None else dim)
    return rows


def source(rows: Any) -> str:
    """How an error names these rows: by their file, if they have one."""
    return str(getattr(rows, "source", "The array"))


def is_real(dtype: np.dtype) -> bool:
    """Whether this is a type of real numbers; bfloat16 is one."""
    return dtype.kind in "biuf" or jnp.issubdtype(dtype, jnp.floating)


def check_vector_shape(x: Any, dim: int) -> None:
    """Refuses anything but real numbers whose last axis is `dim`."""
    if not is_real(x.dtype):
        raise InputError(f"{source(x)} holds {x.dtype}, not real numbers.")
    if x.shape[-1:] != (dim,):
        transposed = len(x.shape) == 2 and x.shape[0] == dim
        raise InputError(
            f"{source(x)} has shape {tuple(x.shape)}, but shape (n, {dim}) is needed. "
            + ("It looks transposed: put one vector a row." if transposed else "Is it other data?")
        )


def read_rows(vectors: Any, start: int = 0, stop: int | None = None) -> np.ndarray:
    """`vectors[start:stop]` as float32, refusing a value that is not finite."""
    return _finite(vectors, vectors[start:stop], range(start, vectors.shape[0]))


def read_blocks(vectors: Any, max_values: int = 2**23) -> Iterator[np.ndarray]:
    """Like `read_rows`, for all rows, in consecutive blocks."""
    rows = max(1, max_values // vectors.shape[1])
    for start in range(0, len(vectors), rows):
        yield read_rows(vectors, start, start + rows)


def take_evenly(vectors: Any, count: int) -> np.ndarray:
    """Like `read_rows`, for `count` evenly spaced rows, or all if there are fewer."""
    count = min(count, len(vectors))
    return take_rows(vectors, np.arange(count) * len(vectors) // count)


def take_rows(vectors: Any, rows: np.ndarray) -> np.ndarray:
    """Like `read_rows`, for increasing row numbers."""
    return _finite(vectors, vectors[rows], rows)


def _finite(vectors: Any, values: Any, rows: Any) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        block = np.ascontiguousarray(values, np.float32)
    if not np.isfinite(block).all():
        row = int(rows[int(np.isfinite(block).all(axis=1).argmin())])
        where = vectors.locate(row) if hasattr(vectors, "locate") else f"Row {row}"
        raise InputError(
            f"{where} has a NaN, an infinity or a value too large for float32. "
            "Remove or repair that row (the first is row 0)."
        )
    return block


def check_code_shape(codes: Any, config: ModelConfig) -> None:
    """Refuses anything but integers that are as wide as the model's codes, or a prefix."""
    if not jnp.issubdtype(codes.dtype, jnp.integer):
        raise InputError(f"{source(codes)} holds {codes.dtype}, but codes are integers.")
    if not codes.shape or not 1 <= codes.shape[-1] <= config.code_width:
        raise InputError(
            f"{source(codes)} has shape {tuple(codes.shape)}, "
            f"but this model's codes have shape (n, {config.code_width})."
        )


def read_codes(
    codes: Any, config: ModelConfig, start: int = 0, stop: int | None = None
) -> np.ndarray:
    """`codes[start:stop]` in the model's code type, refusing a code out of range."""
    block = np.asarray(codes[start:stop])
    sizes = np.array(config.codebook_sizes[: block.shape[1]])
    wrong = (block < 0) | (block >= sizes)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{source(codes)} has the code {block[row, column]} in row {start + row}, column "
            f"{column}, out of this model's range of 0 to {sizes[column] - 1}. "
            "Did another model make these codes?"
        )
    return block.astype(config.code_dtype)
