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
from qinco2_jax.search.query.candidates import Candidates, join
from qinco2_jax.search.query.originals import Originals, Verifier
from qinco2_jax.search.query.plan import Plan, Scan, Scope, Stage
from qinco2_jax.search.query.routes import By
from qinco2_jax.search.query.scan import Scanner
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.query.stages import MOST_QUERIES
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.tables import Tables

_MIN_THREAD_QUERIES = 16
# Near copies share a code, so a shortlist may end in the middle of a crowd of them. The exact costs
# on it then differ by less than this share of a code's error.
_CROWDED = 0.05


class Searcher:
    """An index's stages. Built once, and safe to call from several threads."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self._scanner, self._verifier = tables, Scanner(tables), Verifier(tables)
        self._crowded = _CROWDED * tables.metric.as_cost(tables.usual_error)
        self._by_middle = functools.partial(stages.by_middle_decoder, tables)
        self._facts = tables.decoders.middle, tables.refinement is not None, tables.num_lists

    def scope(self, selected: Selected, is_exact: bool = False) -> Scope:
        """What a plan needs to know of this index."""
        return Scope(*self._facts, selected.total, selected.size, is_exact)

    def __call__(
        self, queries: Vectors, selected: Selected, plan: Plan, originals: Originals | None = None
    ) -> Candidates:
        """The candidates that the last stage keeps, for at least one prepared query."""
        most = MOST_QUERIES
        if len(queries) > most and all(_is_compiled(stage.by, originals) for stage in plan.stages):
            most *= parallel.search_cores()  # the more each thread has, the more share a list
        size = max(1, min(most, sizes.PART_VALUES // 2 // plan.scan.keep))
        if len(queries) > size:
            blocks = (queries[start : start + size] for start in range(0, len(queries), size))
            return join(self(some, selected, plan, originals) for some in blocks)
        found = self._run(queries, selected, plan, originals)
        if plan.longer and min(found.leads.tolist()) < plan.least_lead:
            again = found.leads < plan.least_lead
            found.put(again, self(queries[again], selected, plan.longer, originals))
        return found

    def remoteness(self, queries: Vectors, selected: Selected) -> np.ndarray:
        """Returns the cost of each query's second nearest centroid, or minus infinity."""
        return self._scanner(queries, selected, Scan(2, 1, 1), num_results=1)[3][:, 3]

    def _rerank(
        self,
        queries: Vectors,
        selected: Selected,
        found: Candidates,
        stage: Stage,
        is_last: bool,
        originals: Originals | None = None,
    ) -> Candidates:
        """Re-ranks `found` by one stage in Python, for up to `MOST_QUERIES` queries."""
        if stage.margin is not None and stage.keep < found.ids.shape[1]:
            is_behind = self.tables.metric.lags(found.costs, stage.keep) > stage.margin
            found = found._replace(ids=np.where(is_behind, -1, found.ids))
        scorer: Any = originals
        if stage.by != By.ORIGINALS:
            scorer = self.by_model if stage.by == By.MODEL else self._by_middle
        costs = stages.new_costs(self.tables, scorer, queries, selected, found)
        if is_last:
            found = found._replace(leads=found.leads_by(costs, stage.keep))
        return found.best(costs, stage.keep)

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
        keep = plan.stages[0].keep if joined else plan.scan.keep

        def work(
            some: Vectors, stop: threading.Event | None = None
        ) -> tuple[Candidates, np.ndarray]:
            costs, ids, keys, reports = self._scanner(
                some, selected, plan.scan, num_results=keep, refines=first == By.REFINEMENT,
                originals=compiled, stop=stop,
            )  # fmt: skip
            leads = np.empty(len(some))  # `full` and `where` take 5% of a lone query's time
            leads.fill(np.inf)
            if joined:
                leads[reports[:, 1] < self._crowded] = 0
            found = Candidates(costs, ids, keys, leads)
            if first == By.MIDDLE and not (stop and stop.is_set()):
                found = self._rerank(some, selected, found, plan.stages[0], len(plan.stages) == 1)
            return found, reports[:, 2]

        found, surprises = _in_parallel(work, queries)
        if originals and compiled:
            self._verifier.verify(originals, selected, found, surprises)
        for stage in plan.stages[on_threads:]:
            found = self._rerank(
                queries, selected, found, stage, stage is plan.stages[-1], originals
            )
        return found


def _is_compiled(stage: By | None, originals: Originals | None) -> bool:
    """Whether the scan's own call can run this stage, if it is the first."""
    return stage == By.REFINEMENT or bool(
        stage == By.ORIGINALS and originals and originals.compiled
    )


def _in_parallel(work: Callable[..., Any], queries: Vectors) -> tuple[Candidates, np.ndarray]:
    threads = len(queries) // _MIN_THREAD_QUERIES
    threads = threads and min(threads, parallel.search_cores())
    if threads <= 1:
        return work(queries)
    chunks = np.array_split(queries, threads)
    stop = threading.Event()
    with ThreadPoolExecutor(threads) as pool:
        try:
            parts, surprises = zip(*pool.map(lambda some: work(some, stop), chunks), strict=True)
        finally:
            stop.set()  # after Ctrl-C, the pool would otherwise wait for its searches
    return join(parts), np.concatenate(surprises)
