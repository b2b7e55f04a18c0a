"""Codes as strings of bits, for NumPy's arrays and JAX's alike. The lowest bits come first."""

import itertools
from typing import Any

import numpy as np

from qinco2_jax.codec.config import ModelConfig


def num_bytes(config: ModelConfig, width: int) -> int:
    """Of a packed code with so many columns."""
    return -(-sum(bits * count for bits, count in _runs(config, width)) // 8)


def pack(config: ModelConfig, codes: Any) -> Any:
    """From (..., width) codes to (..., bytes)."""
    xp, (*leading, width) = codes.__array_namespace__(), codes.shape
    parts, start = [], 0
    for bits, count in _runs(config, width):
        parts.append(_to_bits(codes[..., start : start + count], bits))
        start += count
    used = sum(part.shape[-1] for part in parts)
    padded = xp.pad(xp.concatenate(parts, axis=-1), [(0, 0)] * len(leading) + [(0, -used % 8)])
    return _from_bits(padded, 8, np.dtype(np.uint8))


def unpack(config: ModelConfig, packed: Any, width: int) -> Any:
    """The reverse."""
    all_bits, parts, start = _to_bits(packed, 8), [], 0
    for bits, count in _runs(config, width):
        parts.append(
            _from_bits(all_bits[..., start : start + bits * count], bits, config.code_dtype)
        )
        start += bits * count
    return packed.__array_namespace__().concatenate(parts, axis=-1)


def _runs(config: ModelConfig, width: int) -> list[tuple[int, int]]:
    """Neighbouring columns with equally many bits: those bits, and how many columns there are."""
    bits = (max(1, (size - 1).bit_length()) for size in config.codebook_sizes[:width])
    return [(each, len(list(columns))) for each, columns in itertools.groupby(bits)]


def _to_bits(values: Any, bits: int) -> Any:
    shifted = values.astype(np.int32)[..., None] >> np.arange(bits, dtype=np.int32)
    return (shifted & 1).astype(np.uint8).reshape(*values.shape[:-1], values.shape[-1] * bits)


def _from_bits(flat: Any, bits: int, dtype: np.dtype) -> Any:
    grouped = flat.reshape(*flat.shape[:-1], flat.shape[-1] // bits, bits).astype(dtype)
    return (grouped << np.arange(bits, dtype=dtype)).sum(axis=-1, dtype=dtype)
