"""All results within a radius, by asking for more neighbours until the radius is passed."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.errors import InputError
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.score.metric import Vectors

Search = Callable[[Vectors, int, Selected], tuple[np.ndarray, np.ndarray]]
Test = Callable[[np.ndarray], np.ndarray]

_FIRST_K, _GROWTH = 32, 4
_PILOTS = 16  # queries that go first, so that too wide a radius is refused at once
_BLOCK_RESULTS = 2**20
_LARGE_K = 512  # from here on a search is slow enough to be worth an estimate first
_SAMPLED_QUERIES, _SAMPLED_ENTRIES, _BUSIEST = 256, 1024, 8


class Limit(NamedTuple):
    """How many more results a call may have, and how many in all."""

    room: int
    whole: int


def within(
    search: Search, queries: Vectors, is_inside: Test, selected: Selected, most: Limit
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Pieces of (query, distance, id). Each query's results lie in one piece, best first.

    Args:
        search: Gives the distances and ids of each query's k nearest among some rows.
        queries: As `search` takes them.
        is_inside: Tells which distances are within the radius.
        selected: The rows to search.
        most: More results are refused.
    """
    size, max_results = selected.size, most.room
    estimate = functools.cache(lambda: _low_estimate(search, queries, is_inside, selected))

    def refusal() -> InputError:
        return InputError(
            f"This radius holds more than {most.whole:,} results. Narrow it, search "
            "with fewer queries at a time, or raise max_results."
        )

    def run(rows: np.ndarray, limit: float) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The pieces for these queries."""
        pieces, total, k = [], 0, min(_FIRST_K, max(size, 1))
        while len(rows):
            if k >= _LARGE_K and len(queries) * size > max_results and estimate() > max_results:
                raise refusal()
            unfinished, seen = [], 0
            for some in np.array_split(rows, min(len(rows), len(rows) * k // _BLOCK_RESULTS + 1)):
                distances, ids = search(queries[some], k, selected)
                inside = is_inside(distances) & (ids >= 0)
                # A search is least sure of its last results, so half must lie beyond the radius.
                is_done = (2 * inside.sum(axis=1) <= k) | (k >= size)
                seen += int(inside[~is_done].sum())
                inside &= is_done[:, None]
                pieces.append((some[np.nonzero(inside)[0]], distances[inside], ids[inside]))
                unfinished.append(some[~is_done])
                total += len(pieces[-1][0])
                if total + seen > limit:
                    raise refusal()
            rows, k = np.concatenate(unfinished), min(_GROWTH * k, size)
        return pieces

    if len(queries) > 4 * _PILOTS:
        # Each may have four times its share, and one of them may have every vector.
        share = 4 * max_results * _PILOTS / len(queries)
        run(spread(len(queries), _PILOTS), min(share + size, max_results))
    return run(np.arange(len(queries)), max_results)


def _low_estimate(search: Search, queries: Vectors, is_inside: Test, selected: Selected) -> float:
    """Half the number of results that a sample of the queries and of the entries suggests."""
    some, sample = spread(len(queries), _SAMPLED_QUERIES), selected.sample(_SAMPLED_ENTRIES)
    distances, ids = search(queries[some], sample.size, sample)
    inside = is_inside(distances) & (ids >= 0)
    # A rare query or entry with very many results would stand for others, so the busiest go.
    if len(some) < len(queries):
        inside[np.argsort(inside.sum(axis=1))[-_BUSIEST:]] = False
    hits = np.sort(np.unique(ids[inside], return_counts=True)[1])[:-_BUSIEST].sum()
    return 0.5 * float(hits) * len(queries) / len(some) * selected.size / sample.size
