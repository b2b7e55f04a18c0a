"""All results within a radius, by asking for more neighbours until the radius is passed."""

from collections.abc import Callable

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.host.rows import spread
from qinco2_jax.search.metric import Vectors

Search = Callable[[Vectors, int], tuple[np.ndarray, np.ndarray]]

_FIRST_K, _GROWTH = 32, 4
_PILOTS = 16  # queries that go first, so that too wide a radius is refused at once
_BLOCK_RESULTS = 2**20


def within(
    search: Search,
    queries: Vectors,
    is_inside: Callable[[np.ndarray], np.ndarray],
    size: int,
    max_results: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each query's results begin, and their distances and ids, best first.

    Args:
        search: Gives the distances and ids of each query's k nearest.
        queries: As `search` takes them.
        is_inside: Tells which distances are within the radius.
        size: How many vectors there are to find.
        max_results: More than so many, in all, are refused.
    """

    def run(rows: np.ndarray, limit: float) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Pieces of (query, distance, id) for these queries."""
        pieces, total, k = [], 0, min(_FIRST_K, max(size, 1))
        while len(rows):
            unfinished, seen = [], 0
            for some in np.array_split(rows, min(len(rows), len(rows) * k // _BLOCK_RESULTS + 1)):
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
                    raise InputError(
                        f"This radius holds more than {max_results:,} results. Narrow it, search "
                        "with fewer queries at a time, or raise max_results."
                    )
            rows, k = np.concatenate(unfinished), min(_GROWTH * k, size)
        return pieces

    if len(queries) > 4 * _PILOTS:
        # Each may have four times its share, and one of them may have every vector.
        share = 4 * max_results * _PILOTS / len(queries)
        run(spread(len(queries), _PILOTS), min(share + size, max_results))
    empty = np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0, np.int64)
    pieces = zip(empty, *run(np.arange(len(queries)), max_results), strict=True)
    askers, distances, ids = map(np.concatenate, pieces)
    order = np.argsort(askers, kind="stable")
    return np.searchsorted(askers[order], np.arange(len(queries) + 1)), distances[order], ids[order]
