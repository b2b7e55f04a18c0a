"""What each stage of a search passes to the next."""

from typing import NamedTuple

import numpy as np

from qinco2_jax.arrays import is_among
from qinco2_jax.search.score.metric import Costs

SPREAD, SURPRISE, REMOTENESS = 1, 2, 3  # the columns of the scan's `Report`


class Candidates(NamedTuple):
    """Each query's candidates, cheapest first. Id -1 is padding, and costs infinity.

    Attributes:
        costs: (queries, candidates).
        ids: (queries, candidates).
        keys: (queries, candidates): where the rows lie, for `Selected.take`.
        reports: (queries, 4): what the scan noticed.
    """

    costs: Costs
    ids: np.ndarray
    keys: np.ndarray
    reports: np.ndarray

    def best(self, costs: Costs, count: int) -> "Candidates":
        """The `count` cheapest of each query, by new costs."""
        kept = np.arange(len(costs))[:, None], np.argsort(costs, axis=1, kind="stable")[:, :count]
        return Candidates(costs[kept], self.ids[kept], self.keys[kept], self.reports)

    def replace(self, queries: np.ndarray, better: "Candidates") -> np.ndarray:
        """Gives these queries `better`, in place. Returns the share of each's that were beaten."""
        is_gone = ~is_among(self.ids[queries], better.ids)
        is_beaten = is_gone & (self.costs[queries] > better.costs[:, -1:])  # a tie is no gain
        for field, values in zip(self, better, strict=True):
            field[queries] = values
        return is_beaten.mean(axis=1)
