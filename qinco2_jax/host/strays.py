"""Leaving out of every fit the few rows that lie far from all the others, such as sentinels.

A fit minimises squared errors. So one such row would set a model's mean, scale and axes, and its
error would outweigh those of all the other rows. But many different far rows are data: a rare
class, a loud passage, or a recommender's popular items.
"""

from typing import Any

import numpy as np

from qinco2_jax.host.metrics import for_metric
from qinco2_jax.host.rows import Changed, Rows

_SURVEY_ROWS, _SURVEY_VALUES, _FEWEST_ROWS = 4096, 2**22, 20
_BULK, _MANY = 0.95, 8  # the data reaches as far as this share of the distinct rows, or so many
_FAR = 100  # times that reach, beyond which a row is a stray
_VAST = 1e5  # times the bulk's radius, beyond which float32 cannot hold a row beside the bulk


def for_fitting(vectors: Rows, metric: str, model: Any = None) -> Rows:
    """`for_metric`, without strays. Cosine's scaling would hide a sentinel, so it looks twice."""
    usual = without_strays(vectors)
    return without_strays(for_metric(usual, metric, model)) if metric == "cosine" else usual


def without_strays(vectors: Rows) -> Rows:
    """Returns rows in which an ordinary one stands in the place of each stray."""
    dim = vectors.shape[1]
    rows = vectors.pick_evenly(min(_SURVEY_ROWS, max(256, _SURVEY_VALUES // dim)))
    # A sentinel counts once, however often it is repeated.
    firsts = np.unique(np.ascontiguousarray(rows).view(f"V{4 * dim}"), return_index=True)[1]
    if len(firsts) < _FEWEST_ROWS:
        return vectors
    survey = rows[np.sort(firsts)]
    center = np.quantile(survey, 0.5, axis=0, method="lower")
    distances = _distances(survey, center)
    radius = np.quantile(distances, _BULK, method="lower")
    edge = np.sort(distances[distances <= _VAST * radius])[-_MANY]
    reach = min(_FAR * max(radius, edge), _VAST * radius)
    spares = survey[distances <= reach]

    def ordinary(block: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        if len(strays := np.flatnonzero(_distances(block, center) > reach)):
            block = block.copy()
            block[strays] = spares[numbers[strays] % len(spares)]
        return block

    return Changed(vectors, ordinary)


def _distances(rows: np.ndarray, point: np.ndarray) -> np.ndarray:
    differences = rows - point
    return np.sqrt(np.einsum("nd,nd->n", differences, differences, dtype=np.float64))
