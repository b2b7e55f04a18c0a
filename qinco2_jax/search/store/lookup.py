"""From ids to their rows in one segment."""

import functools

import numpy as np

from qinco2_jax.search import sizes

_FEWEST_ROWS = 4096  # in a shorter segment, reading every id is as quick as a table
_BULK = 64  # if more than one id in so many is wanted, reading them all is quicker
_RUN = 8  # the table repeats one id in so many
_TABLE_ROWS = 2**25  # a longer segment has several tables, since sorting takes 12 bytes a row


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


class _Table:
    """Some rows in the order of their ids, in runs of `_RUN`, and each run's first id."""

    def __init__(self, ids: np.ndarray, rows: slice) -> None:
        order = np.argsort(ids[rows]).astype(np.min_scalar_type(len(ids)))
        order += rows.start
        self.runs = np.pad(order, (0, -len(order) % _RUN), "edge").reshape(-1, _RUN)
        self.firsts = ids[self.runs[:, 0]].astype(np.int64)

    def runs_of(self, ids: np.ndarray) -> np.ndarray:
        """For each id, the run that has it, if any has."""
        return self.runs.take(self.firsts.searchsorted(ids, "right") - 1, axis=0)


class Lookup:
    """Finds rows by id. For repeated small searches it builds tables, of up to 5 bytes a row."""

    def __init__(self, ids: np.ndarray) -> None:
        self._ids = ids
        self._tables: list[_Table] = []

    @property
    def nbytes(self) -> int:
        """The size of the tables, if there are any."""
        return sum(table.runs.nbytes + table.firsts.nbytes for table in self._tables)

    def find(self, wanted: Wanted) -> np.ndarray:
        """The rows that have one of these ids, in order."""
        ids, starts = self._ids, range(0, len(self._ids), _TABLE_ROWS)
        is_few = _BULK * len(wanted.ids) * len(starts) <= len(ids)
        if not self._tables and wanted.will_repeat and is_few and len(ids) >= _FEWEST_ROWS:
            self._tables = [_Table(ids, slice(start, start + _TABLE_ROWS)) for start in starts]
        if self._tables and is_few:
            runs = (table.runs_of(wanted.ordered) for table in self._tables)
            hits = [rows[ids.take(rows) == wanted.ordered[:, None]] for rows in runs]
            found = np.sort(np.concatenate(hits))
            is_new = found[1:] != found[:-1]  # this is quicker than `np.unique`
            return np.concatenate([found[:1], found[1:][is_new]], dtype=np.int64)
        starts = range(0, len(ids), size := sizes.PART_VALUES)
        parts = (s + np.flatnonzero(wanted.has(ids[s : s + size])) for s in starts)
        return np.concatenate([np.empty(0, np.int64), *parts])
