"""Filters: which entries a search may return."""

import weakref

import numpy as np

from qinco2_jax.search.store import ids as ids_lib
from qinco2_jax.search.store.lists import Lists, Selection
from qinco2_jax.search.store.lookup import Lookup


class Filter:
    """A set of ids, for `allowed_ids`. It finds their rows once, and follows later changes."""

    def __init__(self, ids: ids_lib.Ids) -> None:
        self._ids = np.array(ids_lib.as_id_set(ids))
        self._found = weakref.WeakKeyDictionary[Lookup, tuple[np.ndarray, np.ndarray]]()

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Filter, (np.unique(self._ids),)

    def select(self, lists: Lists) -> list[Selection]:
        """The entries that pass. Only a segment that is new to this filter is read."""
        for segment in lists.segments:
            if segment.lookup not in self._found:
                rows = segment.lookup.find(self._ids, will_change=False)
                self._found[segment.lookup] = np.searchsorted(rows, segment.offsets), rows
        parts = (Selection(segment, *self._found[segment.lookup]) for segment in lists.segments)
        return [part for part in parts if len(part.allowed)]
