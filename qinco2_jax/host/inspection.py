"""Noticing vectors that float32, or a quantizer, will do badly on."""

import numpy as np

from qinco2_jax import limits
from qinco2_jax.arrays import spread
from qinco2_jax.codec.checks import finite
from qinco2_jax.errors import InputError, warn
from qinco2_jax.host.rows import Rows

_SURVEY_ROWS = 256
_MOST_ROUNDING = 0.1  # of the rows' deviation


def inspect(vectors: Rows, metric: str) -> None:
    """Refuses vectors whose costs float32 cannot hold, and warns of binary ones."""
    some, dim = vectors.pick_evenly(_SURVEY_ROWS), vectors.shape[1]
    check_rounding(vectors)
    if metric != "cosine" and len(some):
        for block in [some] if vectors.is_large else vectors.blocks():
            check_lengths(block, "vectors")
        if 0 < (width := np.abs(some - some[0]).max()) < limits.MIN_SPREAD:
            raise InputError(
                f"The vectors differ by only {width:.0e}, so their distances underflow float32. "
                "Multiply the vectors and the queries by one large number."
            )
    if len(values := np.unique(some)) == 2 and dim >= 8:
        warn(
            f"Every value is {values[0]:g} or {values[1]:g}. Such rows fit exactly in d / 8 = "
            f"{-(-dim // 8)} bytes, and these codes do poorly on them. Pack them with "
            "numpy.packbits, and search them with a binary index such as Faiss's IndexBinaryFlat."
        )


def check_rounding(vectors: Rows) -> None:
    """Refuses vectors of a wider type whose differences float32 would round away."""
    if np.can_cast(vectors.dtype, np.float32) or len(vectors) < 2:
        return
    rows = spread(len(vectors), _SURVEY_ROWS)
    wide = vectors[rows].astype(np.float64)  # only once, since it may take a scan of the file
    narrow = finite(wide, lambda row: vectors.locate(int(rows[row])))
    lost, whole = ((a - a[0]).var(axis=0).sum() for a in (narrow - wide, wide))
    if lost > _MOST_ROUNDING**2 * whole:
        raise InputError(
            f"The vectors' values reach {np.abs(wide).max():.0e} but differ by only "
            f"{whole**0.5:.0e}, which float32 would round away. Subtract their mean from the "
            "vectors and the queries, and scale them if they are tiny."
        )


def check_lengths(vectors: np.ndarray, name: str) -> None:
    """Refuses vectors so long that their costs would overflow."""
    longest = np.einsum("nd,nd->n", vectors, vectors, dtype=np.float64).max(initial=0) ** 0.5
    if longest > limits.MAX_LENGTH:
        raise InputError(
            f"One of the {name} has length {longest:.0e}, so its distances overflow float32. "
            "Remove it, or divide the vectors and the queries by one large number."
        )
