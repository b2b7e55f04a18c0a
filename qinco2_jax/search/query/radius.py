"""All results within a radius, by asking for more neighbours until the radius is passed."""

from typing import Any

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.errors import InputError
from qinco2_jax.search import sizes
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.query.view import View
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.filters import Allowed

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]

_FIRST_K = 32
_PILOTS = 16  # queries that go first, so that too wide a radius is soon refused


def within(
    view: View, queries: Vectors, radius: float, most: int, allowed: Allowed, **options: Any
) -> Triple:
    """Implements `Index.range_search`, for queries that `View.read` has checked."""
    is_inside = np.less if view.tables.metric.name == "l2" else np.greater

    def run(rows: np.ndarray, selected: Selected, limit: float) -> list[Triple]:
        """Returns pieces of (query, distance, id). A query's results lie in one, best first."""
        pieces, total, k = [], 0, min(_FIRST_K, max(selected.size, 1))
        while len(rows):
            unfinished, seen = [], 0
            parts = min(len(rows), 4 * len(rows) * k // sizes.PART_VALUES + 1)
            for some in np.array_split(rows, parts):
                distances, ids = view.among(queries[some], k, selected=selected, **options)
                inside = is_inside(distances, radius) & (ids >= 0)
                # A search is least sure of its last results, so half must lie beyond the radius.
                is_done = (2 * inside.sum(axis=1) <= k) | (k >= selected.size)
                seen += int(inside[~is_done].sum())
                inside &= is_done[:, None]
                pieces.append((some[np.nonzero(inside)[0]], distances[inside], ids[inside]))
                unfinished.append(some[~is_done])
                total += len(pieces[-1][0])
                if total + seen > limit:
                    raise InputError(
                        f"This radius holds more than {most:,} results. Narrow it, search "
                        "with fewer queries at a time, or raise max_results."
                    )
            rows, k = np.concatenate(unfinished), min(sizes.WIDER * k, selected.size)
        return pieces

    numbers, room = np.arange(len(queries)), most
    pieces = [(numbers[:0], np.empty(0, np.float32), numbers[:0])]
    for some, selected in view.by_filter(allowed, len(queries)):
        if len(rows := numbers[some]) > 4 * _PILOTS:
            # Each pilot may have four times its share, and one of them may have every vector.
            share = 4 * room * _PILOTS / len(rows)
            run(rows[spread(len(rows), _PILOTS)], selected, min(share + selected.size, room))
        pieces += (found := run(rows, selected, room))
        room -= sum(len(piece[0]) for piece in found)
    askers, distances, ids = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(askers, kind="stable")
    return np.searchsorted(askers[order], np.arange(len(queries) + 1)), distances[order], ids[order]
