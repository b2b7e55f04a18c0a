"""From ids to their rows in one segment."""

import functools

import numpy as np

from qinco2_jax.search import sizes
from qinco2_jax.search.native.library import IdTable

_FEWEST_ROWS = 4096  # in a shorter segment, reading every id is as quick as a hash table
_BULK = 64  # if more than one id in so many is wanted, reading them all is quicker
_SLOTS_PER_ROW = 1.25


class Wanted:
    """Ids to look for. `will_repeat` says that more such searches are likely to follow."""

    def __init__(self, ids: np.ndarray, will_repeat: bool = False) -> None:
        self.ids, self.will_repeat = ids, will_repeat

    def has(self, ids: np.ndarray) -> np.ndarray:
        """Marks which of `ids` are wanted. A few ids are quick to test, however many are wanted."""
        if len(ids) >= len(self.ids):
            return np.isin(ids, self.ids)
        return self._sorted.take(np.searchsorted(self._sorted, ids), mode="clip") == ids

    @functools.cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.ids)


class Lookup:
    """Finds rows by id. For repeated small searches it builds a hash table, of 5 bytes a row."""

    def __init__(self, ids: np.ndarray) -> None:
        self._ids = ids
        self._table: IdTable | None = None

    @property
    def nbytes(self) -> int:
        """The size of the table, if there is one."""
        return 0 if self._table is None else self._table.nbytes

    def find(self, wanted: Wanted) -> np.ndarray:
        """The rows that have one of these ids, in order."""
        ids, is_few = self._ids, _BULK * len(wanted.ids) <= len(self._ids)
        if self._table is None and wanted.will_repeat and is_few and len(ids) >= _FEWEST_ROWS:
            self._table = IdTable(ids, int(_SLOTS_PER_ROW * len(ids)))
        if self._table is not None and is_few:
            rows = self._table.rows_of(wanted.ids)
            return np.unique(rows[rows >= 0])
        starts = range(0, len(ids), size := sizes.PART_VALUES)
        found = (s + np.flatnonzero(wanted.has(ids[s : s + size])) for s in starts)
        return np.concatenate([np.empty(0, np.int64), *found])
