"""What each stage of a search passes to the next."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qinco2_jax.search.score.metric import Costs

# Near copies share most of their error. So this share of an error that all have still counts.
_COMMON_SHARE = 0.05


class Candidates(NamedTuple):
    """Each query's candidates, cheapest first. Id -1 is padding, and costs infinity.

    Attributes:
        costs: (queries, candidates).
        ids: (queries, candidates).
        keys: (queries, candidates): where the rows lie, for `Selected.take`.
        leads: (queries,): how far the end of the last stage's shortlist lay behind its k-th, before
            or after the re-ranking, in units of the errors that this found. With a small lead, rows
            beyond the shortlist may well be better, as among near copies or for a query unlike the
            sample's. It is infinite if the shortlist was not full, or all of it ties.
    """

    costs: Costs
    ids: np.ndarray
    keys: np.ndarray
    leads: np.ndarray

    def best(self, costs: Costs, count: int) -> "Candidates":
        """The `count` cheapest of each query, by new costs."""
        kept = np.arange(len(costs))[:, None], np.argsort(costs, axis=1, kind="stable")[:, :count]
        return Candidates(costs[kept], self.ids[kept], self.keys[kept], self.leads)

    def leads_by(self, costs: Costs, k: int) -> np.ndarray:
        """Returns the `leads` of this shortlist, given its new costs."""
        leads, full = np.full(len(costs), np.inf), np.flatnonzero(costs.max(axis=1) < np.inf)
        if len(full) and k < costs.shape[1]:
            old, new = self.costs[full, k - 1 :], np.sort(costs[full])
            changes = np.subtract(costs[full, k - 1 :], old, dtype=np.float64)
            errors = np.hypot(changes.std(axis=1), _COMMON_SHARE * changes.mean(axis=1))
            spreads = new[:, -1] - new[:, k - 1]
            gaps = np.minimum(old[:, -1] - old[:, 0], spreads)
            leads[full] = np.where(spreads * errors > 0, gaps / (errors + 1e-100), np.inf)
        return leads

    def put(self, queries: Any, better: "Candidates") -> None:
        """Replaces the candidates of these queries with `better`, in place."""
        for field, values in zip(self, better, strict=True):
            field[queries] = values


def join(parts: Iterable[Candidates]) -> Candidates:
    """Concatenates the candidates of several batches of queries."""
    first, *rest = parts
    return Candidates(*map(np.concatenate, zip(first, *rest, strict=True))) if rest else first
