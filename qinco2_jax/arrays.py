"""Other libraries' objects as arrays, such as data frame columns and tensors; and samples."""

import sys
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError


def is_jax_array(value: Any) -> bool:
    """Whether this is one of JAX's arrays, which it cannot be if nobody has imported JAX."""
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def as_array(value: Any) -> Any:
    """`value` itself if it is a JAX array or a lazy matrix, such as h5py's; else a NumPy array."""
    if (type(value) is np.ndarray and value.dtype != object) or is_jax_array(value):
        return value
    if hasattr(value, "nnz") or hasattr(value, "nse") or getattr(value, "is_sparse", 0) is True:
        raise InputError(
            "This is a sparse matrix, and dense vectors are needed. Convert it with .toarray() or, "
            "if it is very wide, reduce it first, as with scikit-learn's TruncatedSVD."
        )
    if np.ma.isMaskedArray(value) and value.mask.any():
        row = np.argwhere(np.atleast_2d(value.mask))[0, 0]
        raise InputError(f"Row {row} has a masked value. Remove or fill that row.")
    dtype, is_matrix = getattr(value, "dtype", None), len(getattr(value, "shape", ())) == 2
    is_lazy = is_matrix and isinstance(dtype, np.dtype) and not isinstance(value, np.ndarray)
    if is_lazy and dtype != np.dtype(object):
        return value
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"Expected an array with one vector a row: {error}") from None
    return _stacked(array) if array.dtype == object and array.ndim and array.size else array


def is_among(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Marks which values in each row of `wanted` are in the same row of `found`."""
    ordered = np.sort(found, axis=1)
    places = np.stack([np.searchsorted(row, own) for row, own in zip(ordered, wanted, strict=True)])
    return np.take_along_axis(ordered, np.minimum(places, found.shape[1] - 1), axis=1) == wanted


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


def _stacked(cells: np.ndarray) -> np.ndarray:
    """A column of vectors, or a table of numbers, that NumPy holds as objects."""
    if isinstance(cells.flat[0], bytes):  # a database's blobs, which the caller's check names
        return np.array(cells.tolist())
    if cells.ndim == 2 and cells.shape[1] == 1 and np.ndim(cells[0, 0]):
        cells = cells[:, 0]
    rows: list[np.ndarray] = []
    for number, cell in enumerate(cells):
        row = _numbers(cell)
        if isinstance(cell, str) and cell.lstrip().startswith("["):
            raise InputError(
                f"Row {number} is not a vector of numbers, but text: {cell[:40]!r}. If it comes "
                "from a CSV file, open that with qinco2_jax.open_vectors, which parses such text."
            )
        if row is None or row.ndim != 1:
            raise InputError(
                f"Row {number} is not a vector of numbers: {str(cell)[:40]!r}. Remove or repair "
                "that row or, of a data frame, give only the column of vectors."
            )
        if rows and len(row) != len(rows[0]):
            raise InputError(f"Row {number} has {len(row)} values, but row 0 has {len(rows[0])}.")
        rows.append(row)
    return np.stack(rows)


def _numbers(cell: Any) -> np.ndarray | None:
    try:
        row = np.asarray(cell)
        row = np.array(row.tolist()) if row.dtype == object else row
    except (TypeError, ValueError, RuntimeError):
        return None
    if row.dtype.kind in "OSU":
        return None
    return row[0] if row.ndim == 2 and len(row) == 1 else row  # as a model gives one embedding
