"""The metrics. Inside the package each is a cost, where lower is better."""

from typing import Any

import numpy as np

from qinco2_jax.codec import checks, limits
from qinco2_jax.codec.model import Model

METRICS = ("l2", "ip", "cosine")


def unit_length(vectors: np.ndarray) -> np.ndarray:
    """Rows of length 1. A zero row stays zero, and so has similarity 0 with everything."""
    norms = np.sqrt(np.einsum("...d,...d->...", vectors, vectors, dtype=np.float64))[..., None]
    return (vectors / np.where(norms > 0, norms, 1)).astype(np.float32)


class ScaledRows:
    """A lazy matrix with its rows scaled to one length."""

    dtype = np.dtype(np.float32)

    def __init__(self, vectors: Any, length: float) -> None:
        self._length = np.float32(length)
        self._vectors, self.shape, self.source = vectors, vectors.shape, checks.source(vectors)
        self.files = getattr(vectors, "files", ())
        is_array = isinstance(vectors, np.ndarray)
        self.is_random_access = is_array or getattr(vectors, "is_random_access", False)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice):
            block = checks.read_rows(self._vectors, rows.start or 0, rows.stop)
        else:
            block = checks.take_rows(self._vectors, rows)
        return self._length * unit_length(block)


def choose_metric(metric: str | None, vectors: Any) -> str:
    """The caller's metric, or the one that the vectors' file declares, or L2."""
    metric = metric or getattr(vectors, "metric", None) or "l2"
    limits.check_choice("metric", metric, METRICS)
    return metric


def typical_length(model: Model) -> float:
    """The root mean square length of the model's training vectors; exactly 1 if it is about 1."""
    mean = np.asarray(model.mean, np.float64)
    length = float(np.sqrt(mean @ mean + model.dim * float(model.scale) ** 2))
    return 1.0 if abs(length - 1) < 0.05 else length


def for_metric(vectors: Any, metric: str, model: Model | None = None) -> Any:
    """The vectors to encode. Cosine ignores length, so all get the one that the model knows."""
    if metric != "cosine":
        return vectors
    return ScaledRows(vectors, 1.0 if model is None else typical_length(model))


def costs(queries: np.ndarray, neighbors: np.ndarray, metric: str) -> np.ndarray:
    """The cost of each query's (k, dim) neighbours, in float64."""
    if metric == "cosine":
        queries, neighbors = unit_length(queries), unit_length(neighbors)
    if metric == "l2":
        return np.square(neighbors - queries[:, None].astype(np.float64)).sum(axis=-1)
    return -np.einsum("qd,qkd->qk", queries, neighbors, dtype=np.float64)
