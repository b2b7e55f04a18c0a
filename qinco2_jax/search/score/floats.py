"""Tables in 16 bits: as a file stores them, and as the compiled library multiplies by them."""

import numpy as np

from qinco2_jax.search import sizes
from qinco2_jax.search.native.library import Matrix


def exponent_for(values: np.ndarray) -> int:
    """The power of two to divide by, so that the largest value just fits in float16."""
    largest = max(values.max(initial=0), -values.min(initial=0))
    return int(np.ceil(np.log2(largest or 1.0))) - 15 if np.isfinite(largest) else 0


def rounded(values: np.ndarray) -> np.ndarray:
    """With 11 bits of each value, so that `packed` halves them."""
    unit = np.float32(2.0 ** exponent_for(values))
    return (values / unit).astype(np.float16).astype(np.float32) * unit


def packed(values: np.ndarray) -> tuple[np.ndarray, int]:
    """float16 values and a power of two, if those give float32 `values` back exactly."""
    for exponent in (0, max(exponent_for(values), -126)):
        if (short := _halves(values, np.float32(2.0**exponent))) is not None:
            return short, exponent
    return values, 0


def unpacked(values: np.ndarray, exponent: int) -> np.ndarray:
    """The reverse of `packed`."""
    wide = values.astype(np.float32, copy=False)
    return np.ldexp(wide, exponent) if exponent else wide


def matrix(*parts: np.ndarray, unit: float = 1.0) -> Matrix:
    """The parts, stacked. A part may be float16 values times `unit`.

    A query that comes alone spends its time reading the matrix, so 16 bits are used if they do.
    """
    stacked = []
    for part in filter(len, parts):
        short, factor = _halves(part, np.float32(unit)), unit
        if short is None:
            short, exponent = packed(part)
            factor = 2.0**exponent
        stacked.append((short, factor))
    return Matrix(stacked)


def in_seven_bits(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row as whole steps from -63 to 63, and its step."""
    steps = np.maximum(np.maximum(rows.max(axis=1), -rows.min(axis=1)), 1e-30) / np.float32(63)
    return np.rint(np.nan_to_num(whole := rows / steps[:, None], False), out=whole), steps


def byte_matrix(rows: np.ndarray) -> Matrix:
    """A matrix that is multiplied several times as fast, with about 1% of error."""
    whole, steps = in_seven_bits(rows)
    return Matrix([(whole.astype(np.int8).view(np.uint8) + np.uint8(64), steps)])


def _halves(values: np.ndarray, factor: np.float32) -> np.ndarray | None:
    flat, short = values.ravel(), np.empty(values.size, np.float16)
    with np.errstate(all="ignore"):
        for start in range(0, len(flat), sizes.CACHE_VALUES):
            some = slice(start, start + sizes.CACHE_VALUES)
            short[some] = flat[some] / factor
            if not np.array_equal(short[some] * factor, flat[some]):
                return None
    return short.reshape(values.shape)
