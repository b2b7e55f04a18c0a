"""From ids to their rows in one segment."""

import numpy as np
from jaxtyping import Int

from qinco2_jax.search.native.compiled import compiled

_SCAN_ROWS = 2**22
_FEWEST_ROWS = 4096  # a shorter segment is read as quickly as a table is asked
_BULK = 64  # reading every id is the quicker way to find more than one in so many
_SLOTS_PER_ROW = 1.25


class Lookup:
    """It reads every id, until a change asks for a hash table, of 5 bytes a row."""

    def __init__(self, ids: Int[np.ndarray, " rows"]) -> None:
        self._ids = ids
        self._slots: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        """The size of the table, if there is one."""
        return 0 if self._slots is None else self._slots.nbytes

    def find(self, wanted: Int[np.ndarray, " ids"], will_change: bool) -> Int[np.ndarray, " found"]:
        """The rows that have one of these ids, in order."""
        ids, is_few = self._ids, _BULK * len(wanted) <= len(self._ids)
        if self._slots is None and will_change and is_few and len(ids) >= _FEWEST_ROWS:
            slots = np.zeros(int(_SLOTS_PER_ROW * len(ids)), np.min_scalar_type(len(ids) | 2**16))
            for start in range(0, len(ids), _SCAN_ROWS):  # in parts, so that Ctrl-C is heard
                _insert(slots, ids, start, min(start + _SCAN_ROWS, len(ids)))
            self._slots = slots
        if self._slots is not None and is_few:
            rows = np.empty(len(wanted), np.int64)
            _find(self._slots, ids, np.array(wanted), rows)
            return np.unique(rows[rows >= 0])
        starts = range(0, len(ids), _SCAN_ROWS)
        found = (s + np.flatnonzero(np.isin(ids[s : s + _SCAN_ROWS], wanted)) for s in starts)
        return np.concatenate([np.empty(0, np.int64), *found])


@compiled(inline="always")
def _first_slot(id_: int, size: int) -> int:
    mixed = np.uint64(id_) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64((mixed ^ (mixed >> np.uint64(32))) % np.uint64(size))  # type: ignore[return-value]


@compiled()
def _insert(slots: np.ndarray, ids: np.ndarray, start: int, stop: int) -> None:
    """A slot holds a row's number plus 1, or 0. A row goes to the first free one from its own."""
    for row in range(start, stop):
        slot = _first_slot(ids[row], len(slots))
        while slots[slot]:
            slot = slot + 1 if slot + 1 < len(slots) else 0
        slots[slot] = row + 1


@compiled()
def _find(slots: np.ndarray, ids: np.ndarray, wanted: np.ndarray, rows: np.ndarray) -> None:
    for number, id_ in enumerate(wanted):
        slot = _first_slot(id_, len(slots))
        while slots[slot] and ids[np.int64(slots[slot]) - 1] != id_:
            slot = slot + 1 if slot + 1 < len(slots) else 0
        rows[number] = np.int64(slots[slot]) - 1
