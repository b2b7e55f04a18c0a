"""An index at one moment, and a call's way through it: the plan, the stages and the distances."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.host import parallel
from qinco2_jax.host.rows import RowsLike, as_vectors
from qinco2_jax.search.query.originals import Originals, OriginalsLike
from qinco2_jax.search.query.plan import Knobs, make_plan
from qinco2_jax.search.query.scan import Selected
from qinco2_jax.search.query.searcher import Searcher
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.filters import Filter
from qinco2_jax.search.store.ids import Ids
from qinco2_jax.search.store.lists import Lists
from qinco2_jax.search.store.settings import SMALL_SAMPLE, Settings
from qinco2_jax.search.store.tables import Tables

_OUTGROWN = 10  # times the size of a small sample, from which its defaults get a warning


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A change to an index replaces its view in one step, so a search needs no lock."""

    searcher: Searcher
    lists: Lists
    settings: Settings

    @property
    def tables(self) -> Tables:
        """Those of the searcher."""
        return self.searcher.tables

    def changed(self, **fields: Any) -> "View":
        """With other values."""
        return dataclasses.replace(self, **fields)

    def read(self, queries: RowsLike) -> Vectors:
        """The caller's queries, checked."""
        parallel.check_not_forked()
        return as_vectors(queries, self.tables.decoders.mean.size).read()

    def select(self, allowed: Ids | Filter | None) -> Selected:
        """The entries that have these ids, or all."""
        if allowed is None:
            return self._everything
        prepared = allowed if isinstance(allowed, Filter) else Filter(allowed)
        return Selected(self.lists, prepared.select(self.lists))

    def search(
        self,
        queries: Vectors,
        k: int,
        knobs: Knobs,
        selected: Selected,
        originals: OriginalsLike | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Index.search`, for queries from `read`."""
        k, metric = limits.check_int("k", k, 1, limits.MAX_NEIGHBORS), self.tables.metric
        limits.check_int("k times the number of queries", k * len(queries), 0, limits.MAX_RESULTS)
        plan = make_plan(
            self.settings, self.searcher.scope(selected, originals is not None), k, knobs
        )
        measured = self.settings.suited_size
        if 0 < measured < min(SMALL_SAMPLE, selected.total / _OUTGROWN) and knobs == Knobs():
            warnings.warn(
                f"The search's defaults were measured on {measured:,} vectors, and may miss "
                "neighbours among the many more that the index holds now. Call "
                "index.recalibrate(vectors), which measures them again without encoding.",
                stacklevel=3,
            )
        exact = None if originals is None else Originals(originals, self.tables)
        if len(queries) and selected.size:
            costs, ids = self.searcher(metric.prepare(queries), selected, plan, exact)[:2]
        else:
            costs, ids = (
                np.empty((len(queries), 0), np.float32),
                np.empty((len(queries), 0), np.int64),
            )
        if ids.shape[1] < k:
            padding = [(0, 0), (0, k - ids.shape[1])]
            costs = np.pad(costs, padding, constant_values=np.inf)
            ids = np.pad(ids, padding, constant_values=-1)
        return metric.distances(queries, costs), ids

    @functools.cached_property
    def _everything(self) -> Selected:
        return Selected(self.lists)
