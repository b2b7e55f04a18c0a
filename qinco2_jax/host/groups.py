"""Finding the nearest of very many centroids on a CPU, by looking only in a few groups of them.

It needs NumPy alone, and is ready in seconds where a graph takes minutes. So it serves centroids
that are still moving, and those that have no graph by distance.
"""

import itertools
import math

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.host import parallel

MANY = 16_384  # with fewer centroids, an exact search is about as quick

# The groups that a point looks in. Among 2²⁰ SIFT centroids, the one found is then 1% further than
# the nearest in squared distance. With 16,384, k-means ends with the error of the exact search.
_PROBES = 16
_ROWS_PER_GROUP, _ROUNDS = 16, 4  # for the k-means that places the groups
_PART_ROWS = 2**15  # each part reads all the centroids once
_TILE_VALUES = 2**19


class Groups:
    """About 2 √K groups of K centroids."""

    def __init__(self, centroids: np.ndarray) -> None:
        self._unit = np.float32(max(centroids.max(), -centroids.min()) or 1)
        count = math.ceil(2 * math.sqrt(len(centroids)))
        some = centroids[spread(len(centroids), _ROWS_PER_GROUP * count)] / self._unit
        centres = some[spread(len(some), count)]
        for _ in range(_ROUNDS):
            labels, sums = _nearest(some, centres)[0], np.zeros_like(centres)
            np.add.at(sums, labels, some)
            sizes = np.bincount(labels, minlength=len(sums)).astype(np.float32)
            centres = sums[sizes > 0] / sizes[sizes > 0, None]
        labels = parallel.by_parts(lambda x: _nearest(x / self._unit, centres)[0], centroids)
        groups = _by_label(labels)
        self._centres, self._members = centres[[*groups]], [*groups.values()]
        # Offsets from the centre keep their precision in a cluster that lies far from the others.
        self._offsets = [centroids[own] / self._unit - centres[n] for n, own in groups.items()]
        self._squares = [*map(_squares, self._offsets)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Each point's nearest centroid or, for a few points, one that is nearly as near."""
        parts = np.array_split(points, len(points) // _PART_ROWS + 1)
        if len(parts) == 1:
            return self._search(points)
        return np.concatenate([*parallel.map_ahead(self._search, parts, parallel.num_cores())])

    def nearest_earlier(self, is_used: np.ndarray) -> np.ndarray:
        """`nearest_earlier` within each group."""
        found = np.empty(len(is_used), np.int32)
        for own, offsets in zip(self._members, self._offsets, strict=True):
            places = nearest_earlier(offsets, is_used[own])
            found[own] = np.where(places < 0, -1, own[places])
        return found

    def _search(self, points: np.ndarray) -> np.ndarray:
        points, centres = points / self._unit, self._centres
        count, squares = min(_PROBES, len(centres)), _squares(centres)
        probes = np.empty((len(points), count), np.int32)
        for rows in _tiles(len(points), len(centres)):
            scores = squares - 2 * points[rows] @ centres.T
            probes[rows] = np.argpartition(scores, count - 1)[:, :count]
        labels, distances = np.empty(probes.size, np.int32), np.empty(probes.size, np.float32)
        for group, pairs in _by_label(probes.ravel()).items():
            offsets = points[pairs // count] - centres[group]
            places, distances[pairs] = _nearest(offsets, self._offsets[group], self._squares[group])
            labels[pairs] = self._members[group][places]
        return labels[count * np.arange(len(points)) + distances.reshape(-1, count).argmin(axis=1)]


def nearest_earlier(centroids: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """For each centroid, the nearest that is in use and has a lower number, or else -1."""
    numbers, found = np.arange(len(centroids)), np.empty(len(centroids), np.int32)
    squares = np.where(is_used, _squares(centroids), np.inf)
    for rows in _tiles(len(centroids), len(centroids)):
        scores = squares[: rows.stop] - 2 * centroids[rows] @ centroids[: rows.stop].T
        scores[numbers[: rows.stop] >= numbers[rows, None]] = np.inf
        found[rows] = np.where(scores.min(axis=1) < np.inf, scores.argmin(axis=1), -1)
    return found


def _nearest(
    points: np.ndarray, centroids: np.ndarray, squares: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The exact search: each point's nearest centroid, and its squared distance."""
    squares = _squares(centroids) if squares is None else squares
    labels = np.empty(len(points), np.int32)
    for rows in _tiles(len(points), len(centroids)):
        scores = (-2 * points[rows]) @ centroids.T
        labels[rows] = np.add(scores, squares, out=scores).argmin(axis=1)
    return labels, _squares(points - centroids[labels])


def _by_label(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The positions of each label that occurs, in increasing order."""
    order = np.argsort(labels.astype(np.uint16), kind="stable")
    ends = enumerate(itertools.pairwise([0, *np.bincount(labels).cumsum().tolist()]))
    return {label: order[start:stop] for label, (start, stop) in ends if start < stop}


def _tiles(count: int, width: int) -> list[slice]:
    step = max(1, _TILE_VALUES // width)
    return [slice(start, start + step) for start in range(0, count, step)]


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", rows, rows)
