"""Checks of a caller's vectors and codes, as far as they can be made inside a trace."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qinco2_jax.arrays import as_array, is_jax_array
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError

ARRAY = "The array"  # how an error names what is not from a file
# Joining the blobs would not do, since NumPy strips the zeros that end each.
FROM_BLOBS = "numpy.array(list(blobs)).view(model.config.code_dtype).reshape(len(blobs), -1)"


def checked_vectors(value: Any, dim: int | None = None) -> Any:
    """Vectors with any leading axes, for a pure function. A JAX array's values stay unchecked."""
    array = as_array(value)
    dim = dim or (array.shape[-1] if array.shape else 1)
    check_vector_shape(array, dim)
    if is_jax_array(array):
        return array
    return finite(np.reshape(array, (-1, dim))).reshape(array.shape)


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


def is_real(dtype: np.dtype) -> bool:
    """Whether this is a type of real numbers; bfloat16 is one."""
    return dtype.kind in "biuf" or dtype.name.startswith(("bfloat", "float"))


def check_vector_shape(x: Any, dim: int, source: str = ARRAY) -> None:
    """Refuses anything but real numbers whose last axis is `dim`."""
    if not is_real(x.dtype):
        raise InputError(f"{source} holds {x.dtype}, not real numbers.")
    if x.shape[-1:] != (dim,):
        transposed = len(x.shape) == 2 and x.shape[0] == dim
        raise InputError(
            f"{source} has shape {tuple(x.shape)}, but shape (n, {dim}) is needed. "
            + ("It looks transposed: put one vector a row." if transposed else "Is it other data?")
        )


def check_codes(codes: Any, model: Any, source: str = ARRAY, metric: str | None = None) -> None:
    """Refuses anything but this model's codes or their first columns, as far as that shows.

    Opened code files know what made them, and for which `metric`. `model` may be a model's
    `Weights`. Floats on the host pass, as text gives them, and `in_range` checks their values.
    """
    config = model.config
    if hasattr(codes, "check_made_by"):
        codes.check_made_by(model, metric)
    if codes.dtype.kind in "SV" and not is_real(codes.dtype):
        raise InputError(
            f"{source} holds {codes.dtype}, but codes are integers. For a database's blobs, give "
            f"{FROM_BLOBS}."
        )
    is_wide = codes.shape and codes.shape[-1] > config.code_width  # as vectors are
    if codes.dtype.kind not in ("iu" if is_wide or is_jax_array(codes) else "iuf"):
        raise InputError(f"{source} holds {codes.dtype}, but codes are integers.")
    if not codes.shape or not 1 <= codes.shape[-1] <= config.code_width:
        raise InputError(
            f"{source} has shape {tuple(codes.shape)}, "
            f"but this model's codes have shape (n, {config.code_width})."
        )


def finite(values: np.ndarray, locate: Callable[[int], str] = "Row {}".format) -> np.ndarray:
    """A matrix as float32, refusing a value that is not finite. `locate` names a row."""
    if values.dtype != np.float32:
        with np.errstate(over="ignore", invalid="ignore"):
            values = values.astype(np.float32)
    block = np.ascontiguousarray(values)
    # The sum of squares is the quicker to find, but it may overflow.
    if not math.isfinite(np.vdot(block, block)) and not np.isfinite(block).all():
        raise InputError(
            f"{locate(int(np.isfinite(block).all(axis=1).argmin()))} has a NaN, an infinity or a "
            "value too large for float32. Remove or repair that row (the first is row 0)."
        )
    return block


def in_range(
    codes: np.ndarray, config: ModelConfig, source: str = ARRAY, first_row: int = 0
) -> np.ndarray:
    """A matrix of codes in the model's code type, refusing a code out of range."""
    if codes.dtype.kind == "f":
        most = 2 ** (np.finfo(codes.dtype).nmant + 1)  # a larger one may have been rounded
        if not (is_whole := (codes == np.rint(codes)) & (np.abs(codes) < most)).all():
            raise InputError(f"{source} holds {codes[~is_whole][0]}, but codes are integers.")
        codes = codes.astype(np.int64)
    sizes = config.codebook_sizes[: codes.shape[1]]
    # The extremes are far quicker to find than a column's, and only a list's range may differ.
    parts = (codes[:, :1], codes[:, 1:]) if config.num_lists else (codes,)
    if codes.size and not all(map(_is_below, parts, sizes)):
        wrong = (codes < 0) | (codes >= sizes)
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{source} has the code {codes[row, column]} in row {first_row + row}, column "
            f"{column}, out of this model's range of 0 to {sizes[column] - 1}. "
            "Did another model make these codes?"
        )
    return codes.astype(config.code_dtype)


def _is_below(codes: np.ndarray, size: int) -> bool:
    """Whether all are from 0 to `size` - 1, which their type alone may show."""
    if codes.dtype.kind == "u":
        return 256**codes.itemsize <= size or codes.max() < size
    return 0 <= codes.min() <= codes.max() < size
