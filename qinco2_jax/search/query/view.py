"""A snapshot of an index, and the steps of a search on it: plan, stages and distances."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.host.inspection import check_lengths
from qinco2_jax.host.rows import RowsLike, as_vectors
from qinco2_jax.search.query.originals import Originals, OriginalsLike
from qinco2_jax.search.query.plan import Plan, make_plan
from qinco2_jax.search.query.searcher import Searcher
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store import filters
from qinco2_jax.search.store.filters import Allowed, Filter
from qinco2_jax.search.store.lists import Lists
from qinco2_jax.search.store.settings import Knobs, Settings
from qinco2_jax.search.store.tables import Tables

Results = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A snapshot of an index. A change replaces the whole snapshot, so a search needs no lock."""

    searcher: Searcher
    lists: Lists
    settings: Settings

    @property
    def tables(self) -> Tables:
        """The index's tables, which the searcher holds."""
        return self.searcher.tables

    def changed(self, **fields: Any) -> "View":
        """Returns a copy of this view with these fields replaced."""
        return dataclasses.replace(self, **fields)

    def defaults(self) -> Knobs:
        """The measured settings with their overrides, before they widen for a k or a filter."""
        own = self.settings.widened(len(self.lists))
        return own.overridden(self.settings.chosen, bool(self.tables.decoders.middle))

    def read(self, queries: RowsLike) -> Vectors:
        """The caller's queries, checked."""
        rows = as_vectors(queries, self.tables.dim).read()
        return rows if rows.flags.aligned else rows.copy()

    def select(self, allowed: Any, is_one_of_many: bool = False) -> Selected:
        """Returns the rows that one filter allows, or all rows if `allowed` is None."""
        if allowed is None:
            return self._everything
        prepared = allowed if isinstance(allowed, Filter) else Filter(allowed)
        return Selected(self.lists, prepared.select(self.lists, is_one_of_many))

    def search(
        self,
        queries: Vectors,
        k: int,
        knobs: Knobs,
        allowed: Allowed,
        originals: OriginalsLike | None,
    ) -> Results:
        """Implements `Index.search`, for queries that `read` has checked."""
        k = limits.check_int("k", k, 1, limits.MAX_NEIGHBORS)
        limits.check_int("k times the number of queries", k * len(queries), 0, limits.MAX_RESULTS)
        if isinstance(allowed, Filter | None):  # the usual cases, which need no copying
            return self.among(queries, k, self.select(allowed), knobs, originals)
        distances, ids = _blank(len(queries), k)
        for some, selected in self.by_filter(allowed, len(queries)):
            distances[some], ids[some] = self.among(queries[some], k, selected, knobs, originals)
        return distances, ids

    def among(
        self,
        queries: Vectors,
        k: int,
        selected: Selected,
        knobs: Knobs,
        originals: OriginalsLike | None,
    ) -> Results:
        """Returns each query's `k` nearest distances and ids among the `selected` rows."""
        tables, metric = self.tables, self.tables.metric
        try:
            plan = self._plans(selected.size, originals is not None, k, *knobs)
        except TypeError:  # the cache cannot hash some value, which this check will name
            knobs.checked()
            raise
        exact = None if originals is None else Originals(originals, tables)
        if len(queries) and selected.size:
            prepared = metric.prepare(queries)
            costs, ids, *_ = self.searcher(prepared, selected, plan, exact)
            if -1 in ids[:, 0].tolist():  # a cost that overflows never makes a result
                check_lengths(prepared, "queries")
        else:
            costs, ids = _blank(len(queries), 0)
        if ids.shape[1] < k:
            padding = [(0, 0), (0, k - ids.shape[1])]
            costs = np.pad(costs, padding, constant_values=np.inf)
            ids = np.pad(ids, padding, constant_values=-1)
        return metric.distances(queries, costs), ids

    def by_filter(self, allowed: Allowed, count: int) -> Iterator[tuple[Any, Selected]]:
        """Yields the queries that have each distinct filter, and the rows that it allows."""
        groups = filters.for_queries(allowed, count)
        return ((some, self.select(own, len(groups) > 1)) for own, some in groups)

    @functools.cached_property
    def _plans(self) -> Callable[..., Plan]:
        """`make_plan` with a cache, since it would take a fifth of a quick query's time."""
        plans = functools.partial(make_plan, self.tables, self.settings, len(self.lists))
        return functools.lru_cache(256, typed=True)(plans)

    @functools.cached_property
    def _everything(self) -> Selected:
        return Selected(self.lists)


def _blank(*shape: int) -> Results:
    return np.empty(shape, np.float32), np.empty(shape, np.int64)
