"""Tables in 16 bits: as a file stores them, and as the compiled library multiplies by them."""

import numpy as np

from qinco2_jax.search import sizes
from qinco2_jax.search.native.header import C
from qinco2_jax.search.native.library import Matrix


def exponent_for(values: np.ndarray) -> int:
    """The power of two to divide by, so that the largest value just fits in float16."""
    largest = max(values.max(initial=0), -values.min(initial=0))
    return int(np.ceil(np.log2(largest or 1.0))) - 15 if np.isfinite(largest) else 0


def rounded(values: np.ndarray) -> np.ndarray:
    """Rounds float32 values to float16's precision, so that `packed` can halve their size."""
    unit = np.float32(2.0 ** exponent_for(values))
    return (values / unit).astype(np.float16).astype(np.float32) * unit


def packed(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns float16 values and an exponent if that loses nothing, or else `(values, 0)`."""
    for exponent in (0, max(exponent_for(values), -126)):
        if (short := _halves(values, np.float32(2.0**exponent))) is not None:
            return short, exponent
    return values, 0


def unpacked(values: np.ndarray, exponent: int) -> np.ndarray:
    """Returns the float32 values that `packed` was given."""
    wide = values.astype(np.float32, copy=False)
    return np.ldexp(wide, exponent) if exponent else wide


def matrix(*parts: np.ndarray, unit: float = 1.0) -> Matrix:
    """Stacks the parts into one matrix, which is stored in float16 if that loses nothing.

    A single query spends most of its time reading the matrix, so a smaller one is faster. `unit` is
    a factor to try first: a part may be exactly some float16 values times `unit`.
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
    """Rounds each row to integers from -63 to 63. Returns those, and each row's step size."""
    peaks = np.maximum(np.maximum(rows.max(axis=1), -rows.min(axis=1)), 1e-30)
    # The lengths must also stay below the limit that search.h explains. Rounding may add 4 to one.
    runs = np.pad(rows / peaks[:, None], [(0, 0), (0, -rows.shape[1] % C.RUN)])
    squares = np.square(runs, out=runs).reshape(len(rows), -1, C.RUN // 4, 2, 2)
    pairs = np.moveaxis(squares[..., 0] + squares[..., 1], 2, 0)
    longest = np.sqrt(np.max(sum(pairs), axis=(1, 2)))  # NumPy's own sum is far slower on this axis
    steps = peaks * np.maximum(longest / (C.LONGEST_CENTROID - 4), np.float32(1 / 63))
    return np.rint(np.nan_to_num(whole := rows / steps[:, None], False), out=whole), steps


def byte_matrix(rows: np.ndarray) -> Matrix:
    """A matrix that is multiplied several times as fast, with about 2% of error."""
    whole, steps = in_seven_bits(rows)
    return Matrix([(whole.astype(np.int8).view(np.uint8) + np.uint8(64), steps)])


def _halves(values: np.ndarray, factor: np.float32) -> np.ndarray | None:
    flat, short = values.ravel(), np.empty(values.size, np.float16)
    with np.errstate(all="ignore"):
        for some in sizes.cached_parts(len(flat), 1):
            short[some] = flat[some] / factor
            if not np.array_equal(short[some] * factor, flat[some]):
                return None
    return short.reshape(values.shape)
