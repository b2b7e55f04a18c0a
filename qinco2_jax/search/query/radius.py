"""All results within a radius, by asking for more neighbours until the radius is passed."""

from collections.abc import Callable

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.search import sizes
from qinco2_jax.search.score.metric import Vectors

Search = Callable[[Vectors, int], tuple[np.ndarray, np.ndarray]]
Pieces = list[tuple[np.ndarray, np.ndarray, np.ndarray]]

_FIRST_K = 32
_PILOTS = 16  # queries that go first, so that too wide a radius is soon refused


def within(
    search: Search, queries: Vectors, is_inside: Callable, size: int, most: int
) -> Pieces | None:
    """Returns pieces of (query, distance, id). A query's results lie in one piece, best first.

    Args:
        search: Gives the distances and ids of each query's k nearest.
        queries: As `search` takes them.
        is_inside: Tells which distances are within the radius.
        size: How many rows are searched.
        most: If there are more results than this, or the pilots suggest far more, it gives None.
    """

    def run(rows: np.ndarray, limit: float) -> Pieces | None:
        pieces, total, k = [], 0, min(_FIRST_K, max(size, 1))
        while len(rows):
            unfinished, seen = [], 0
            for some in np.array_split(
                rows, min(len(rows), 4 * len(rows) * k // sizes.PART_VALUES + 1)
            ):
                distances, ids = search(queries[some], k)
                inside = is_inside(distances) & (ids >= 0)
                # A search is least sure of its last results, so half must lie beyond the radius.
                is_done = (2 * inside.sum(axis=1) <= k) | (k >= size)
                seen += int(inside[~is_done].sum())
                inside &= is_done[:, None]
                pieces.append((some[np.nonzero(inside)[0]], distances[inside], ids[inside]))
                unfinished.append(some[~is_done])
                total += len(pieces[-1][0])
                if total + seen > limit:
                    return None
            rows, k = np.concatenate(unfinished), min(sizes.WIDER * k, size)
        return pieces

    if len(queries) > 4 * _PILOTS:
        # Each pilot may have four times its share, and one of them may have every vector.
        share = 4 * most * _PILOTS / len(queries)
        if run(spread(len(queries), _PILOTS), min(share + size, most)) is None:
            return None
    return run(np.arange(len(queries)), most)
