"""Leaving out of every fit the few rows that lie far from all the others, such as sentinels.

A fit minimises squared errors. So one such row would set a model's mean, scale and axes, and its
error would outweigh those of all the other rows.
"""

import numpy as np

from qinco2_jax.host.rows import Rows

_SURVEY_ROWS, _SURVEY_VALUES, _FEWEST_ROWS = 4096, 2**22, 20
_BULK = 0.95  # the share of the distinct rows that are the data, wherever they lie
# The data ends at the first gap of this ratio in the other rows' distances from the median. So a
# heavy tail, which has no gap, is kept, up to `_LONGEST_TAIL` times the bulk's radius.
_GAP, _LONGEST_TAIL = 5, 100
# Beyond that, so many distinct rows together are a cluster, which is data too. That holds up to
# `_VAST` times the radius, beyond which the bulk would lose precision to it.
_CLUSTER_ROWS, _VAST = 8, 1000


def without_strays(vectors: Rows, metric: str | None) -> Rows:
    """Returns rows in which an ordinary one stands in the place of each stray."""
    dim = vectors.shape[1]
    rows = vectors.pick_evenly(min(_SURVEY_ROWS, max(256, _SURVEY_VALUES // dim)))
    # A sentinel counts once, however often it is repeated.
    firsts = np.unique(np.ascontiguousarray(rows).view(f"V{4 * dim}"), return_index=True)[1]
    if len(firsts) < _FEWEST_ROWS:
        return vectors
    return _Ordinary(vectors, rows[np.sort(firsts)], metric == "ip")


class _Ordinary(Rows):
    """Other rows, judged by a survey of distinct ones. Every row keeps its number."""

    def __init__(self, vectors: Rows, survey: np.ndarray, is_product: bool) -> None:
        self._vectors, self._center = vectors, np.quantile(survey, 0.5, axis=0, method="lower")
        self.shape, self.dtype, self.source = vectors.shape, np.dtype(np.float32), vectors.source
        self.files, self.is_random_access = vectors.files, vectors.is_random_access
        distances = _distances(survey, self._center)
        tail = np.sort(distances)[int(_BULK * (len(survey) - 1)) :]
        edge = tail[np.argmax(np.append(tail[1:], np.inf) > _GAP * tail)]
        self._reach = min(_GAP * edge, _LONGEST_TAIL * tail[0])
        far = survey[(distances > self._reach) & (distances < _VAST * tail[0])]
        if is_product and len(far) >= _CLUSTER_ROWS:  # long rows are then every query's results
            self._reach, far = _VAST * tail[0], far[:0]
        self._clusters = [
            row for row in far if (_distances(far, row) <= self._reach).sum() >= _CLUSTER_ROWS
        ]
        self._spares = survey[distances <= self._reach]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice):
            block, first = self._vectors.read(rows.start or 0, rows.stop), rows.start or 0
            numbers = np.arange(first, first + len(block))
        else:
            block, numbers = self._vectors.pick(rows), rows
        strays = np.flatnonzero(_distances(block, self._center) > self._reach)
        for member in self._clusters if len(strays) else ():
            strays = strays[_distances(block[strays], member) > self._reach]
        if len(strays):
            block = block.copy()
            block[strays] = self._spares[numbers[strays] % len(self._spares)]
        return block


def _distances(rows: np.ndarray, point: np.ndarray) -> np.ndarray:
    differences = rows - point
    return np.sqrt(np.einsum("nd,nd->n", differences, differences, dtype=np.float64))
