"""From ids to their rows in one segment."""

import functools

import numpy as np

from qinco2_jax.search import sizes

_FEWEST_ROWS = 4096  # in a shorter segment, reading every id is as quick as a table
_BULK = 64  # if more than one id in so many is wanted, reading them all is quicker
_RUN = 8  # the table repeats one id in so many


class Wanted:
    """Ids to look for. `will_repeat` says that more such searches are likely to follow."""

    def __init__(self, ids: np.ndarray, will_repeat: bool = False) -> None:
        self.ids, self.will_repeat = ids, will_repeat

    def has(self, ids: np.ndarray) -> np.ndarray:
        """Marks which of `ids` are wanted. A few ids are quick to test, however many are wanted."""
        if len(ids) >= len(self.ids):
            return np.isin(ids, self.ids)
        return self.ordered.take(np.searchsorted(self.ordered, ids), mode="clip") == ids

    @functools.cached_property
    def ordered(self) -> np.ndarray:
        """The ids in increasing order."""
        return np.sort(self.ids)


class Lookup:
    """Finds rows by id. For repeated small searches it builds a table, of up to 5 bytes a row.

    The table has the rows in the order of their ids, in runs of `_RUN`, and each run's first id.
    """

    def __init__(self, ids: np.ndarray) -> None:
        self._ids = ids
        self._table: tuple[np.ndarray, ...] = ()

    @property
    def nbytes(self) -> int:
        """The size of the table, if there is one."""
        return sum(array.nbytes for array in self._table)

    def find(self, wanted: Wanted) -> np.ndarray:
        """The rows that have one of these ids, in order."""
        ids, is_few = self._ids, _BULK * len(wanted.ids) <= len(self._ids)
        if not self._table and wanted.will_repeat and is_few and len(ids) >= _FEWEST_ROWS:
            order = np.argsort(ids).astype(np.min_scalar_type(len(ids)))
            runs = np.pad(order, (0, -len(ids) % _RUN), "edge").reshape(-1, _RUN)
            self._table = runs, ids[runs[:, 0]].astype(np.int64)
        if self._table and is_few:
            runs, firsts = self._table
            rows = runs.take(firsts.searchsorted(wanted.ordered, "right") - 1, axis=0).ravel()
            found = np.sort(rows.compress(ids.take(rows) == wanted.ordered.repeat(_RUN)))
            is_new = found[1:] != found[:-1]  # this is quicker than `np.unique`
            return np.concatenate([found[:1], found[1:][is_new]], dtype=np.int64)
        starts = range(0, len(ids), size := sizes.PART_VALUES)
        parts = (s + np.flatnonzero(wanted.has(ids[s : s + size])) for s in starts)
        return np.concatenate([np.empty(0, np.int64), *parts])
