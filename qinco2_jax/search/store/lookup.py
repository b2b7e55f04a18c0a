"""From ids to their rows in one segment."""

import functools

import numpy as np

from qinco2_jax.search import sizes
from qinco2_jax.search.native.library import IdTable

_FEWEST_ROWS = 4096  # a shorter segment is read as quickly as a table is asked
_BULK = 64  # reading every id is the quicker way to find more than one in so many
_SLOTS_PER_ROW = 1.25


class Wanted:
    """Ids to look for. `will_repeat` says that more such searches are likely to follow."""

    def __init__(self, ids: np.ndarray, will_repeat: bool = False) -> None:
        self.ids, self.will_repeat = ids, will_repeat

    def has(self, ids: np.ndarray) -> np.ndarray:
        """Which of these are wanted, in a time that follows their number."""
        if len(ids) >= len(self.ids):
            return np.isin(ids, self.ids)
        return self._sorted.take(np.searchsorted(self._sorted, ids), mode="clip") == ids

    @functools.cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.ids)


class Lookup:
    """It reads every id, until repeated small searches are worth a hash table of 5 bytes a row."""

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
