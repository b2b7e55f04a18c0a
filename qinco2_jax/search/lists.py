"""Inverted lists as a few immutable segments.

A change makes new lists and leaves the old ones whole, so a search needs no lock, a failed change
loses nothing, and a segment may be a read-only memory map.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_SCAN_ROWS = 2**22


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """Entries sorted by list. List i has the rows from `offsets[i]` to `offsets[i + 1]`.

    Attributes:
        offsets: (lists + 1,).
        ids: (rows,) int64, or uint32 as a file may have them.
        entries: (rows, columns): each vector's codes, and then those of its norm.
    """

    offsets: np.ndarray
    ids: np.ndarray
    entries: np.ndarray

    def __post_init__(self) -> None:
        for array in (self.offsets, self.ids, self.entries):
            array.flags.writeable = False  # like a mapped file's, so that one kernel serves both

    @classmethod
    def build(
        cls, num_lists: int, lists: np.ndarray, ids: np.ndarray, entries: np.ndarray
    ) -> "Segment":
        """From entries in any order, with the list of each."""
        order = np.argsort(lists, kind="stable")
        offsets = _offsets(np.bincount(lists, minlength=num_lists))
        return cls(offsets, ids[order], entries.take(order, axis=0))

    def __len__(self) -> int:
        return len(self.ids)

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        """The list that holds each row."""
        return np.searchsorted(self.offsets, rows, "right") - 1

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The rows that have one of these ids. It reads all: a map would double the memory."""
        starts = range(0, len(self), _SCAN_ROWS)
        found = (s + np.flatnonzero(np.isin(self.ids[s : s + _SCAN_ROWS], ids)) for s in starts)
        return np.concatenate([np.empty(0, np.int64), *found])

    def keep(self, rows: np.ndarray) -> "Segment":
        """Only these rows, given in order."""
        return Segment(np.searchsorted(rows, self.offsets), self.ids[rows], self.entries[rows])

    def drop(self, rows: np.ndarray) -> "Segment":
        """All but these rows, given in order."""
        if not len(rows):
            return self
        offsets = self.offsets - np.searchsorted(rows, self.offsets)
        return Segment(offsets, np.delete(self.ids, rows), np.delete(self.entries, rows, axis=0))


class Selection(NamedTuple):
    """What a scan visits of a segment. `offsets` index `allowed` or, if that is empty, its rows."""

    segment: Segment
    offsets: np.ndarray
    allowed: np.ndarray

    @classmethod
    def of(cls, segment: Segment, rows: np.ndarray | None = None) -> "Selection":
        """These increasing rows, or all."""
        offsets = segment.offsets if rows is None else np.searchsorted(rows, segment.offsets)
        offsets.flags.writeable = False
        return cls(segment, offsets, np.empty(0, np.int64) if rows is None else rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Lists:
    """All the entries of an index.

    Attributes:
        segments: At least one. Each is more than twice the next, so they are few, and an entry is
            copied only a logarithmic number of times.
        next_id: Above every id that was ever added.
    """

    segments: tuple[Segment, ...]
    next_id: int = 0

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    @functools.cached_property
    def everything(self) -> list[Selection]:
        """What a scan without a filter visits."""
        return [Selection.of(segment) for segment in self.segments if len(segment)]

    def added(self, segment: Segment) -> "Lists":
        """With more entries."""
        if not len(segment):
            return self
        older, newer = list(self.segments), [segment]
        while older and len(older[-1]) <= 2 * sum(map(len, newer)):
            newer.insert(0, older.pop())
        return Lists((*older, merge(newer)), max(self.next_id, int(segment.ids.max()) + 1))

    def without(self, ids: np.ndarray) -> "Lists":
        """Without the entries that have these ids."""
        return Lists(tuple(s.drop(s.find(ids)) for s in self.segments), self.next_id)

    def only(self, ids: np.ndarray) -> Segment:
        """The entries that have these ids."""
        return merge([s.keep(s.find(ids)) for s in self.segments])


def merge(segments: Sequence[Segment]) -> Segment:
    """One segment with the entries of all."""
    filled = [segment for segment in segments if len(segment)]
    if len(filled) <= 1:
        return (filled or segments)[0]
    offsets, like = np.sum([s.offsets for s in filled], axis=0), filled[0].entries
    ids = np.empty(offsets[-1], np.int64)
    entries = np.empty((offsets[-1], like.shape[1]), like.dtype)
    starts = offsets[:-1].copy()
    for segment in filled:
        sizes = np.diff(segment.offsets)
        for lists in _stretches(segment.offsets):
            rows = _ranges(starts[lists], sizes[lists])
            source = slice(segment.offsets[lists.start], segment.offsets[lists.stop])
            ids[rows], entries[rows] = segment.ids[source], segment.entries[source]
        starts += sizes
    return Segment(offsets, ids, entries)


def _stretches(offsets: np.ndarray) -> Iterator[slice]:
    """Runs of lists that are short enough for their row numbers to take little memory."""
    count = len(offsets) - 1
    block = max(1, count * _SCAN_ROWS // 16 // int(offsets[-1]))
    return (slice(start, min(start + block, count)) for start in range(0, count, block))


def _offsets(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`arange(start, start + size)` for each pair, joined."""
    offsets = _offsets(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])
