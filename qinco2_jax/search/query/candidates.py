"""What each stage of a search passes to the next."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qinco2_jax.search.score.metric import Costs


class Candidates(NamedTuple):
    """Each query's candidates, cheapest first. Id -1 is padding, and costs infinity.

    Attributes:
        costs: (queries, candidates).
        ids: (queries, candidates).
        keys: (queries, candidates): where the rows lie, for `Selected.take`.
        spreads: (queries,): the worst cost that the last stage saw, less the worst that it kept. It
            is infinite if that stage's shortlist was not full.
    """

    costs: Costs
    ids: np.ndarray
    keys: np.ndarray
    spreads: np.ndarray

    def best(self, costs: Costs, count: int) -> "Candidates":
        """The `count` cheapest of each query, by new costs."""
        kept = np.arange(len(costs))[:, None], np.argsort(costs, axis=1, kind="stable")[:, :count]
        spreads = costs.max(axis=1) - np.minimum(costs[kept][:, -1], np.finfo(np.float32).max)
        return Candidates(costs[kept], self.ids[kept], self.keys[kept], spreads)

    def put(self, queries: Any, better: "Candidates") -> None:
        """Replaces the candidates of these queries with `better`, in place."""
        for field, values in zip(self, better, strict=True):
            field[queries] = values


def join(parts: Iterable[Candidates]) -> Candidates:
    """Concatenates the candidates of several batches of queries."""
    first, *rest = parts
    return Candidates(*map(np.concatenate, zip(first, *rest, strict=True))) if rest else first
