"""What each stage of a search passes to the next."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Integer

from qinco2_jax.search.score.metric import Costs


class Candidates(NamedTuple):
    """Each query's candidates, cheapest first. Id -1 is padding, and costs infinity."""

    costs: Costs
    ids: Int[np.ndarray, "queries candidates"]
    lists: Int[np.ndarray, "queries candidates"]
    entries: Integer[np.ndarray, "queries candidates columns"]

    def best(self, costs: Costs, count: int) -> "Candidates":
        """The `count` cheapest of each query, by new costs."""
        kept = np.arange(len(costs))[:, None], np.argsort(costs, axis=1, kind="stable")[:, :count]
        return Candidates(*(field[kept] for field in self._replace(costs=costs)))


def join(parts: Iterable[Candidates]) -> Candidates:
    """The candidates of more queries."""
    first, *rest = parts
    return Candidates(*map(np.concatenate, zip(first, *rest, strict=True))) if rest else first
