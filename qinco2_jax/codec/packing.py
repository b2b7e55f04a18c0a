"""Codes as strings of bits, for NumPy's arrays and JAX's alike. The lowest bits come first."""

import functools
import operator
from typing import Any

import jax
import numpy as np

from qinco2_jax.codec.config import ModelConfig

Bits = tuple[int, ...]  # of each column

_CACHED_VALUES = 2**16


def num_bytes(config: ModelConfig, width: int) -> int:
    """Of a packed code with so many columns."""
    return -(-sum(_bits(config, width)) // 8)


def pack(config: ModelConfig, codes: Any) -> Any:
    """From (..., width) codes to (..., bytes)."""
    width = codes.shape[-1]
    return _recut(codes, _bits(config, width), (8,) * num_bytes(config, width), np.dtype(np.uint8))


def unpack(config: ModelConfig, packed: Any, width: int) -> Any:
    """The reverse."""
    return _recut(packed, (8,) * packed.shape[-1], _bits(config, width), config.code_dtype)


@functools.lru_cache
def _bits(config: ModelConfig, width: int) -> Bits:
    return tuple(max(1, (size - 1).bit_length()) for size in config.codebook_sizes[:width])


def _recut(values: Any, old: Bits, new: Bits, dtype: np.dtype) -> Any:
    """Each row's string of bits, cut into other columns."""
    if isinstance(values, jax.Array):
        return _recut_on_device(values, old, new).astype(dtype)
    rows, step = values.reshape(-1, len(old)), max(1, _CACHED_VALUES // len(old))
    result = np.empty((len(rows), len(new)), dtype)
    for start in range(0, len(rows), step):
        result[start : start + step] = _recut_rows(rows[start : start + step], old, new)
    return result.reshape(*values.shape[:-1], len(new))


def _recut_rows(rows: Any, old: Bits, new: Bits) -> Any:
    """It works on the transpose, along whose first axis NumPy takes and shifts columns quickly."""
    each = (..., *[None] * (rows.ndim - 1))
    sources, up, down, masks = _layout(old, new)
    parts = rows.T.copy().astype(masks.dtype)[sources] << up[each] >> down[each] & masks[each]
    return functools.reduce(operator.or_, parts).T


_recut_on_device = jax.jit(_recut_rows, static_argnums=(1, 2))


@functools.lru_cache
def _layout(old: Bits, new: Bits) -> tuple[np.ndarray, ...]:
    """The parts of which each new column is made, as four (parts, new columns) arrays.

    They name an old column, how far its bits move up or down, and which of them count then. A new
    column that has fewer parts than another repeats its last.
    """
    dtype = np.min_scalar_type(2 ** max(*old, *new) - 1)
    old_starts, new_starts = (np.cumsum(bits) - bits for bits in (old, new))
    first, last = (
        np.searchsorted(old_starts, bit, "right") - 1 for bit in (new_starts, new_starts + new - 1)
    )
    sources = np.minimum(first + np.arange((last - first).max() + 1)[:, None], last)
    shifts = old_starts[sources] - new_starts
    masks = 2 ** np.clip(shifts + np.take(old, sources), 0, new) - 1
    return sources, *(np.maximum(a, 0).astype(dtype) for a in (shifts, -shifts, masks))
