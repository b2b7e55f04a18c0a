"""Codes as strings of bits, for NumPy's arrays and JAX's alike. The lowest bits come first."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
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


def _bits(config: ModelConfig, width: int) -> Bits:
    return tuple(max(1, (size - 1).bit_length()) for size in config.codebook_sizes[:width])


def _recut(values: Any, old: Bits, new: Bits, dtype: np.dtype) -> Any:
    """Each row's string of bits, cut into other columns."""
    if isinstance(values, jax.Array):
        return _recut_on_device(values, old, new, dtype)
    rows, result = values.reshape(-1, len(old)), np.empty((*values.shape[:-1], len(new)), dtype)
    step = max(1, _CACHED_VALUES // len(old))
    for start in range(0, len(rows), step):
        columns = _recut_columns(np.ascontiguousarray(rows[start : start + step].T), old, new)
        result.reshape(-1, len(new))[start : start + step] = columns.T
    return result


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _recut_on_device(values: jax.Array, old: Bits, new: Bits, dtype: np.dtype) -> jax.Array:
    return jnp.moveaxis(_recut_columns(jnp.moveaxis(values, -1, 0), old, new), 0, -1).astype(dtype)


def _recut_columns(columns: Any, old: Bits, new: Bits) -> Any:
    """With the columns on the first axis, along which NumPy takes and shifts them quickly."""
    old_masks, new_masks, parts = _layout(old, new)
    each = (slice(None), *[None] * (columns.ndim - 1))
    columns, result = columns.astype(old_masks.dtype) & old_masks[each], 0
    for sources, up, down in parts:
        result |= columns[sources] << up[each] >> down[each]
    return result & new_masks[each]


@functools.lru_cache
def _layout(old: Bits, new: Bits) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, ...]]]:
    """Masks for the old and the new columns, and the parts of which the new ones are made.

    A part names an old column for each new one, and how far its bits move up or down. A new column
    that has fewer parts than another repeats its last.
    """
    dtype = np.min_scalar_type(2 ** max(*old, *new) - 1)
    old_starts, new_starts = (np.cumsum(bits) - bits for bits in (old, new))
    first, last = (
        np.searchsorted(old_starts, bit, "right") - 1 for bit in (new_starts, new_starts + new - 1)
    )
    parts: list[tuple[np.ndarray, ...]] = []
    for number in range((last - first).max() + 1):
        sources = np.minimum(first + number, last)
        shifts = old_starts[sources] - new_starts
        parts.append((sources, *(np.maximum(way, 0).astype(dtype) for way in (shifts, -shifts))))
    old_masks, new_masks = ((2 ** np.array(bits) - 1).astype(dtype) for bits in (old, new))
    return old_masks, new_masks, parts
