"""Running a plan: the scan and then each re-ranking, for any number of queries."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from qinco2_jax.errors import needing_packages
from qinco2_jax.host import parallel
from qinco2_jax.search import sizes
from qinco2_jax.search.query import stages
from qinco2_jax.search.query.candidates import REMOTENESS, SPREAD, Candidates
from qinco2_jax.search.query.originals import Originals, Verifier
from qinco2_jax.search.query.plan import Plan, Stage
from qinco2_jax.search.query.routes import By
from qinco2_jax.search.query.scan import Scanner
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.score.block import join
from qinco2_jax.search.score.metric import Costs, Vectors
from qinco2_jax.search.store.tables import Tables

_MIN_THREAD_QUERIES = 16
# Near copies share a code, so a shortlist may end in the middle of a crowd of them. The exact costs
# on it then differ by less than this share of a code's error.
_CROWDED = 0.05
_LEAST_COSINE = 0.2  # limits how far a query is lengthened
_SETTLED = 0.05  # longer shortlists that replace no larger share of the results are long enough


class Searcher:
    """An index's stages. Built once, and safe to call from several threads."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self._scanner, self._verifier = tables, Scanner(tables), Verifier(tables)
        self._crowded = _CROWDED * tables.metric.as_cost(tables.usual_error)
        self._by_middle = functools.partial(stages.by_middle_decoder, tables)

    def __call__(
        self, queries: Vectors, selected: Selected, plan: Plan, originals: Originals | None = None
    ) -> Candidates:
        """The candidates that the last stage keeps, for at least one prepared query."""
        most = stages.MOST_QUERIES
        if len(queries) > most and all(_is_compiled(stage.by, originals) for stage in plan.stages):
            most *= parallel.search_cores()  # the more each thread has, the more share a list
        size = _block_size(most, plan.keep)
        if len(queries) > size:
            blocks = (queries[start : start + size] for start in range(0, len(queries), size))
            return join([self(some, selected, plan, originals) for some in blocks])
        found = self._run(queries, selected, plan, originals)
        again: Any = self._doubtful(plan, found.reports) if plan.retries else ()
        for retry in plan.retries:
            if not len(again):
                break
            better = self._retried(queries[again], found.costs[again], selected, retry, originals)
            again = again[found.replace(again, better) > _SETTLED]
        return found

    def reranked(
        self, queries: Vectors, selected: Selected, found: Candidates, stage: Stage
    ) -> Candidates:
        """What the model or the middle decoder keeps of the candidates of an earlier scan."""
        size, parts = _block_size(stages.MOST_QUERIES, found.ids.shape[1]), []
        for some in (slice(start, start + size) for start in range(0, len(queries), size)):
            own = Candidates(*(field[some] for field in found))
            parts.append(self._rerank(queries[some], selected, own, stage, None))
        return join(parts)

    def _doubtful(self, plan: Plan, reports: np.ndarray) -> Any:
        """The queries for which the measured settings may not hold."""
        is_longer = plan.retries[0].keep > plan.keep  # nothing else gets a query out of a crowd
        is_finer = is_longer and plan.stages[-1].by in (By.REFINEMENT, By.ORIGINALS)
        crowded = self._crowded if is_finer else -np.inf
        if len(reports) == 1:  # NumPy would take 5% of a lone query's time
            own = reports.tolist()[0]
            if own[SPREAD] >= crowded and own[REMOTENESS] <= plan.doubt:
                return ()
        is_remote = reports[:, REMOTENESS] > np.float64(plan.doubt)
        return np.flatnonzero(is_remote | (reports[:, SPREAD] < np.float64(crowded)))

    def _retried(
        self,
        queries: Vectors,
        costs: Costs,
        selected: Selected,
        plan: Plan,
        originals: Originals | None,
    ) -> Candidates:
        """Searches again for queries whose results had these costs.

        A calibrated estimate of a cosine lies a little off the sphere. That hardly changes its
        distance from a point straight beside it, but does from any other. So a far query is
        lengthened until it lies in the plane that touches the sphere at its neighbours.
        """
        if not (square := self.tables.sphere):
            return self(queries, selected, plan, originals)
        factors = 1 / (1 - costs[:, -1:] / (2 * square)).clip(_LEAST_COSINE, 1)
        found = self(factors * queries, selected, plan, originals)
        has_zeros = (found.costs == np.float32(2 * square)).any(axis=1)  # which keep that cost
        found.costs[:] = (found.costs - square * (factors - 1) ** 2) / factors
        if has_zeros.any():
            found.replace(has_zeros, self(queries[has_zeros], selected, plan, originals))
        return found

    def _rerank(
        self,
        queries: Vectors,
        selected: Selected,
        found: Candidates,
        stage: Stage,
        originals: Originals | None,
    ) -> Candidates:
        """Re-ranks `found` by one stage in Python, for up to `MOST_QUERIES` queries."""
        if stage.margin is not None and stage.keep < found.ids.shape[1]:
            is_behind = self.tables.metric.lags(found.costs, stage.keep) > stage.margin
            found = found._replace(ids=np.where(is_behind, -1, found.ids))
        scorer: Any = originals
        if stage.by != By.ORIGINALS:
            scorer = self.by_model if stage.by == By.MODEL else self._by_middle
        costs = stages.new_costs(self.tables, scorer, queries, selected, found)
        best = found.best(costs, stage.keep)
        if stage.by == By.ORIGINALS:  # as the scan reports it, if it reads them itself
            best.reports[:, SPREAD] = costs.max(axis=1) - np.nan_to_num(best.costs[:, -1])
        return best

    @functools.cached_property
    @needing_packages()
    def by_model(self) -> Any:
        """The stage that decodes as the model does. Only a network needs JAX for that."""
        if not self.tables.config.has_network:
            return self._by_middle
        from qinco2_jax.search.query.network import NetworkStage

        return NetworkStage(self.tables)

    def _run(
        self, queries: Vectors, selected: Selected, plan: Plan, originals: Originals | None
    ) -> Candidates:
        first = plan.stages[0].by if plan.stages else None
        compiled = originals.compiled if originals and first == By.ORIGINALS else None
        joined = int(_is_compiled(first, originals))
        # Only the middle decoder runs on the scan's threads. The network has its own, and a
        # function that gives originals may expect to be called on the caller's thread.
        on_threads = joined + (first == By.MIDDLE)
        keep = plan.stages[0].keep if joined else plan.keep

        def work(some: Vectors, stop: threading.Event | None = None) -> Candidates:
            found = Candidates(*self._scanner(
                some, selected, plan, num_results=keep, refines=first == By.REFINEMENT,
                originals=compiled, stop=stop,
            ))  # fmt: skip
            if first == By.MIDDLE and not (stop and stop.is_set()):
                return self._rerank(some, selected, found, plan.stages[0], None)
            return found

        found = _in_parallel(work, queries)
        if originals and compiled:
            self._verifier.verify(originals, selected, found)
        for stage in plan.stages[on_threads:]:
            found = self._rerank(queries, selected, found, stage, originals)
        return found


def _block_size(most: int, keep: int) -> int:
    """How many queries are searched at once, if each has `keep` candidates."""
    return max(1, min(most, sizes.PART_VALUES // 2 // keep))


def _is_compiled(stage: By | None, originals: Originals | None) -> bool:
    """Whether the scan's own call can run this stage, if it is the first."""
    return stage == By.REFINEMENT or bool(
        stage == By.ORIGINALS and originals and originals.compiled
    )


def _in_parallel(work: Callable[..., Candidates], queries: Vectors) -> Candidates:
    threads = len(queries) // _MIN_THREAD_QUERIES
    threads = threads and min(threads, parallel.search_cores())
    if threads <= 1:
        return work(queries)
    stop = threading.Event()
    with ThreadPoolExecutor(threads) as pool:
        try:
            return join([*pool.map(work, np.array_split(queries, threads), [stop] * threads)])
        finally:
            stop.set()  # after Ctrl-C, the pool would otherwise wait for its searches
