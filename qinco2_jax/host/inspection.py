"""Noticing vectors that float32, or a quantizer, will do badly on."""

import numpy as np

from qinco2_jax import limits
from qinco2_jax.arrays import spread
from qinco2_jax.errors import InputError, warn
from qinco2_jax.host.rows import Rows

_VAST = 1000  # a row so many times as far out as the bulk leaves float32 few digits for the rest


def inspect(vectors: Rows, metric: str) -> None:
    """Refuses overlong vectors, and warns of binary ones. It looks at a few, before any work."""
    some, dim = vectors.pick_evenly(256), vectors.shape[1]
    if metric != "cosine":
        check_lengths(some, "vectors")
    if len(values := np.unique(some)) == 2 and dim >= 8:
        warn(
            f"Every value is {values[0]:g} or {values[1]:g}. Such rows fit exactly in d / 8 = "
            f"{-(-dim // 8)} bytes, and these codes do poorly on them. Pack them with "
            "numpy.packbits, and search them with a binary index such as Faiss's IndexBinaryFlat."
        )


def check_lengths(vectors: np.ndarray, name: str) -> None:
    """Refuses vectors so long that their costs would overflow."""
    longest = np.einsum("nd,nd->n", vectors, vectors, dtype=np.float64).max(initial=0) ** 0.5
    if longest > limits.MAX_LENGTH:
        raise InputError(
            f"One of the {name} has length {longest:.0e}, so its distances overflow float32. "
            "Remove it, or divide the vectors and the queries by one large number."
        )


def check_sample(rows: np.ndarray, scale: float) -> None:
    """Refuses overlong rows, and warns if a few vast ones have set a model's `scale`."""
    check_lengths(rows, "vectors")
    if (vast := is_vast(rows)).any() and scale > _VAST * rows[~vast].std(dtype=float):
        warn(
            f"Some values are as large as {np.abs(rows).max():.0e}, and have set the model's "
            "scale, so it codes the other vectors badly. Remove those rows, and train again."
        )


def is_vast(rows: np.ndarray) -> np.ndarray:
    """Marks the rows that lie vastly further from the median than 99% of them do."""
    center = np.median(rows[spread(len(rows), 256)], axis=0)
    parts = (part - center for part in np.array_split(rows, len(rows) // 1024 + 1))
    found = np.concatenate([np.abs(part).max(axis=1, initial=0) for part in parts]).astype(float)
    return found > _VAST * (np.quantile(found, 0.99, method="lower") or np.inf)
