"""Running a plan: the scan and then each re-ranking, for any number of queries."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import faiss
import numpy as np

from qinco2_jax.host import parallel
from qinco2_jax.search.query import network, stages
from qinco2_jax.search.query import originals as originals_lib
from qinco2_jax.search.query.candidates import Candidates, join
from qinco2_jax.search.query.plan import Plan, Scan, Scope, Step
from qinco2_jax.search.query.scan import Scanner, Selected
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.lists import Block
from qinco2_jax.search.store.tables import Tables

# A search is done in parts, which bounds its memory and lets Ctrl-C in between them.
_BLOCK_CANDIDATES = 2**21
_CHUNK_QUERIES, _CHUNK_CODES = 256, 2**28
_MIN_THREAD_QUERIES = 16


class Searcher:
    """An index's stages. Built once, and safe to call from several threads."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self._scanner = tables, Scanner(tables)
        self._network = network.NetworkStage(tables)
        middle = functools.partial(stages.by_middle_decoder, tables)
        self._stages: dict[str, stages.Stage] = {"pairwise": middle, "shallow": middle}
        self._stages["network"] = self._network

    def scope(self, selected: Selected, is_exact: bool = False) -> Scope:
        """What a plan needs to know of this index."""
        middle = self.tables.decoders.middle
        return Scope(self.tables.num_lists, selected.total, selected.size, middle, is_exact)

    def __call__(
        self,
        queries: Vectors,
        selected: Selected,
        plan: Plan,
        originals: stages.Stage | None = None,
    ) -> Candidates:
        """The candidates that the last stage keeps, for at least one prepared query."""
        block = max(1, min(network.MOST_QUERIES, _BLOCK_CANDIDATES // plan.scan.keep))
        # The decoders on the host run on the scan's threads. The network has its own, and the
        # originals may come from a function that expects the caller's.
        on_host = sum(step.stage == self.tables.decoders.middle for step in plan.steps)
        parts = []
        for start in range(0, len(queries), block):
            some = queries[start : start + block]
            found = self._on_threads(some, selected, plan.scan, plan.steps[:on_host])
            for step in plan.steps[on_host:]:
                found = self.rerank(some, found, step, originals)
            parts.append(found)
        return join(parts)

    def rerank(
        self, queries: Vectors, found: Candidates, step: Step, originals: stages.Stage | None = None
    ) -> Candidates:
        """One step, for up to `network.MOST_QUERIES` queries."""
        if step.margin is not None and step.keep < found.ids.shape[1]:
            is_behind = self.tables.metric.lags(found.costs, step.keep) > step.margin
            found = found._replace(ids=np.where(is_behind, -1, found.ids))
        stage = originals if step.stage == "originals" else self._stages[step.stage]
        assert stage is not None
        costs = stages.new_costs(stage, queries, found)
        return found.best(self._with_zeros(costs, found), step.keep)

    def warm_up(self) -> None:
        """Runs every stage once, on an entry of zeros."""
        tables, zero = self.tables, np.zeros(1, np.int64)
        block = Block(zero, zero, np.zeros((1, tables.entry_width), tables.entry_dtype))
        lists, queries = tables.empty_lists(), np.ones((1, tables.model.dim), np.float32)
        selected = Selected(lists.added(lists.segment_of([block])))
        steps = [Step(tables.decoders.middle, 1)] if tables.decoders.middle else []
        self(queries, selected, Plan(Scan(1, 1, 1), tuple(steps)))
        self._network.warm_up(stages.Pairs(block, zero, zero))
        originals_lib.warm_up(tables, stages.Pairs(block, zero, zero))

    def _on_threads(
        self, queries: Vectors, selected: Selected, scan: Scan, steps: Sequence[Step]
    ) -> Candidates:
        def work(some: Vectors) -> Candidates:
            with _faiss_on_one_core():
                found = self._scanner(some, selected, scan)
                if (costs := self._with_zeros(found.costs, found)) is not found.costs:
                    found = found.best(costs, scan.keep)
                for step in steps:
                    found = self.rerank(some, found, step)
                return found

        if (count := len(queries)) == 1:
            return work(queries)
        cores = min(faiss.omp_get_max_threads(), parallel.num_cores())
        threads = max(1, min(cores, count // _MIN_THREAD_QUERIES))
        share = min(1, max(scan.nprobe, 3 * scan.patience) / self.tables.num_lists)
        codes = int(count * share * selected.size * self.tables.entry_width)
        each = max(-(-count // (threads * _CHUNK_QUERIES)), codes // (threads * _CHUNK_CODES))
        chunks = np.array_split(queries, min(count, threads * each))
        return join(parallel.map_ahead(work, chunks, threads) if threads > 1 else map(work, chunks))

    def _with_zeros(self, costs: np.ndarray, found: Candidates) -> np.ndarray:
        """The costs, in which a zero vector has cosine 0 whatever its code decodes to."""
        metric = self.tables.metric
        if not metric.ignores_length or not (is_zero := self.tables.is_zero(found.entries)).any():
            return costs
        return np.where(is_zero & (found.ids >= 0), np.float32(2 * metric.length**2), costs)


@contextlib.contextmanager
def _faiss_on_one_core() -> Iterator[None]:
    """Turns OpenMP off for this thread alone.

    Our own threads also run the other stages in parallel, and OpenMP's would be left spinning just
    when the network needs the cores.
    """
    allowed = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(allowed)
