"""Filters: which entries a search may return."""

import weakref

import numpy as np

from qinco2_jax.search import ids as ids_lib
from qinco2_jax.search.lists import Lists, Segment, Selection


class Filter:
    """A set of ids, for `allowed_ids`. It finds their rows once, and follows later changes."""

    def __init__(self, ids: ids_lib.Ids) -> None:
        self._ids = np.array(ids_lib.as_ids(ids).ravel())
        self._found = weakref.WeakKeyDictionary[Segment, tuple[np.ndarray, np.ndarray]]()

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Filter, (self._ids,)

    def select(self, lists: Lists) -> list[Selection]:
        """The entries that pass. Only a segment that is new to this filter is read."""
        for segment in lists.segments:
            if segment not in self._found:
                self._found[segment] = Selection.of(segment, segment.find(self._ids))[1:]
        parts = (Selection(segment, *self._found[segment]) for segment in lists.segments)
        return [part for part in parts if len(part.allowed)]
