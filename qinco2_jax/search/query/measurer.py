"""Searches whose right results are known, by which a build, `recalibrate` and `tune` choose."""

import dataclasses

import numpy as np

from qinco2_jax.arrays import is_among
from qinco2_jax.search.query.candidates import Candidates
from qinco2_jax.search.query.originals import OriginalsLike
from qinco2_jax.search.query.plan import Plan, Stage
from qinco2_jax.search.query.view import Results, View
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.settings import USUAL_K, Knobs


@dataclasses.dataclass(frozen=True)
class Measurer:
    """An index, and queries for it. `truth` has a row of true nearest ids for each query."""

    view: View
    queries: Vectors
    truth: np.ndarray
    originals: OriginalsLike | None = None

    def search(self, k: int, knobs: Knobs) -> Results:
        """Returns what a caller would get with these settings."""
        return self.view.search(self.queries, k, knobs, None, self.originals)

    def run(self, plan: Plan, *stages: Stage) -> Candidates:
        """Returns what exactly this scan and these stages pass on."""
        view, queries = self.view, self.view.tables.metric.prepare(self.queries)
        return view.searcher(queries, view.select(None), plan._replace(stages=stages))

    def rerank(self, scanned: Candidates, stage: Stage) -> Candidates:
        """Returns what a decoder's stage passes on, after a scan that has been run already."""
        view, queries = self.view, self.view.tables.metric.prepare(self.queries)
        return view.searcher.reranked(queries, view.select(None), scanned, stage)

    def places(self, found: Candidates) -> np.ndarray:
        """Returns each true neighbour's rank among those found, from 1, or infinity if absent."""
        is_there = (found.ids == column[:, None] for column in self.truth.T)
        return np.column_stack([np.where(a.any(1), a.argmax(1) + 1, np.inf) for a in is_there])

    def finds(self, found: Candidates | Results, count: int = USUAL_K) -> np.ndarray:
        """Marks the true neighbours that are among each query's first `count`."""
        return is_among(self.truth, found[1][:, :count])
