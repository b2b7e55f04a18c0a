"""What each stage of a search passes to the next."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qinco2_jax.arrays import is_among
from qinco2_jax.search.score.metric import Costs


class Candidates(NamedTuple):
    """Each query's candidates, cheapest first. Id -1 is padding, and costs infinity.

    Attributes:
        costs: (queries, candidates).
        ids: (queries, candidates).
        keys: (queries, candidates): where the rows lie, for `Selected.take`.
    """

    costs: Costs
    ids: np.ndarray
    keys: np.ndarray

    def best(self, costs: Costs, count: int) -> "Candidates":
        """The `count` cheapest of each query, by new costs."""
        kept = np.arange(len(costs))[:, None], np.argsort(costs, axis=1, kind="stable")[:, :count]
        return Candidates(costs[kept], self.ids[kept], self.keys[kept])

    def replace(self, queries: np.ndarray, better: "Candidates") -> np.ndarray:
        """Gives these queries `better`, in place. Returns the share of each's that were beaten."""
        is_gone = ~is_among(self.ids[queries], better.ids)
        is_beaten = is_gone & (self.costs[queries] > better.costs[:, -1:])  # a tie is no gain
        for field, values in zip(self, better, strict=True):
            field[queries] = values
        return is_beaten.mean(axis=1)


def join(parts: Iterable[Candidates]) -> Candidates:
    """Concatenates the candidates of several batches of queries."""
    first, *rest = parts
    return Candidates(*map(np.concatenate, zip(first, *rest, strict=True))) if rest else first
