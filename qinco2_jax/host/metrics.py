"""The metrics. Inside the package each is a cost, where lower is better."""

import dataclasses
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import METRICS
from qinco2_jax.host.rows import Changed, Rows

Model = Any  # or the `Weights` of one, which need no JAX


def unit_length(vectors: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """Rows of length 1. A zero row stays zero, and so has similarity 0 with everything."""
    norms = np.sqrt(np.einsum("...d,...d->...", vectors, vectors, dtype=np.float64) + 1e-300)
    return np.divide(vectors, norms[..., None], out=np.empty(vectors.shape, dtype))


def stated_metric(metric: str | None, vectors: Rows, model: Model | None = None) -> str | None:
    """The caller's metric, or the model's, or the one that the vectors' file declares."""
    metric = metric or getattr(model, "metric", None) or getattr(vectors, "metric", None)
    limits.check_choice("metric", metric or "l2", METRICS)
    return metric


def choose_metric(metric: str | None, vectors: Rows, model: Model | None = None) -> str:
    """`stated_metric`, or else L2."""
    return stated_metric(metric, vectors, model) or "l2"


def coded_for(metric: str | None) -> str:
    """The metrics that codes or a model serve. Only cosine changes the vectors that are coded."""
    return "cosine" if metric == "cosine" else "l2 or ip"


def under_metric(model: Model, metric: str) -> Model:
    """`model`, which forgets its own metric if the caller has chosen another."""
    return model if model.metric in (None, metric) else dataclasses.replace(model, metric=None)


def typical_length(model: Model) -> float:
    """The root mean square length of the model's training vectors; exactly 1 if it is about 1."""
    mean = np.asarray(model.mean, np.float64)
    length = float(np.sqrt(mean @ mean + model.dim * float(model.scale) ** 2))
    return 1.0 if abs(length - 1) < 0.05 or model.metric == "cosine" else length


def for_metric(vectors: Rows, metric: str, model: Model | None = None) -> Rows:
    """The vectors to encode. Cosine ignores length, so all get the one that the model knows."""
    if metric != "cosine":
        return vectors
    length = np.float32(1 if model is None else typical_length(model))
    return Changed(vectors, lambda block, _: length * unit_length(block))


def costs(queries: np.ndarray, neighbors: np.ndarray, metric: str) -> np.ndarray:
    """The cost of each query's (k, dim) neighbours, in float64."""
    if metric == "cosine":
        queries, neighbors = (unit_length(rows, np.float64) for rows in (queries, neighbors))
    if metric == "l2":
        return np.square(neighbors - queries[:, None].astype(np.float64)).sum(axis=-1)
    return -np.einsum("qd,qkd->qk", queries, neighbors, dtype=np.float64)
