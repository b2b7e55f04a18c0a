"""Inverted lists as a few immutable segments.

A change makes new lists and leaves the old ones whole, so a search needs no lock, a failed change
loses nothing, and a segment may be a read-only memory map. A removed row stays in its segment,
marked, until a quarter of the segment's rows are.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Integer

from qinco2_jax.search.store.lookup import Lookup

Numbers = Int[np.ndarray, " rows"]
Entries = Integer[np.ndarray, "rows columns"]

HEAD_CODES = 8  # those that the scan sums for every row

_BLOCK_ROWS = 2**18
_MOST_RECENT = 2048
_NONE = np.empty(0, np.int64)


class Block(NamedTuple):
    """Entries in any order, with the list and the id of each."""

    lists: Numbers
    ids: Numbers
    entries: Entries


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """Entries sorted by list. List i has the rows from `offsets[i]` to `offsets[i + 1]`.

    Attributes:
        offsets: (lists + 1,).
        ids: int64, or uint32 if all are small enough.
        entries: Each vector's codes, and then the columns that `Tables` adds to them.
        tails: The codes after the first `HEAD_CODES`, if they lie apart from `entries`. The scan
            then reads them for few rows.
        removed: The removed rows, as two sorted arrays. A removal copies only the second, which
            is kept short.
        lookup: Shared by the segments that differ only in `removed`.
    """

    offsets: np.ndarray
    ids: Numbers
    entries: Entries
    tails: Entries = None  # type: ignore[assignment]
    removed: tuple[Numbers, Numbers] = (_NONE, _NONE)
    lookup: Lookup = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.tails is None:
            object.__setattr__(self, "tails", np.empty((len(self.ids), 0), self.entries.dtype))
        object.__setattr__(self, "lookup", self.lookup or Lookup(self.ids))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """For the pickles of earlier releases, which lack the last three fields."""
        Segment.__init__(self, **state)

    def __len__(self) -> int:
        return len(self.ids) - sum(map(len, self.removed))

    @property
    def nbytes(self) -> int:
        """All that grows with the rows."""
        return sum(
            a.nbytes for a in (self.ids, self.entries, self.tails, *self.removed, self.lookup)
        )

    @functools.cached_property
    def sizes(self) -> Int[np.ndarray, " lists"]:
        """How many entries each list has."""
        return np.diff(self.offsets - sum(np.searchsorted(r, self.offsets) for r in self.removed))

    def find(self, ids: Numbers, will_change: bool = False) -> Numbers:
        """The rows that have one of these ids, in order."""
        return self._remaining(self.lookup.find(ids, will_change))

    def take(self, rows: Numbers) -> Block:
        """The whole entries of these rows."""
        entries = self.entries.take(rows, axis=0)
        if self.tails.shape[1]:
            codes, others = np.hsplit(entries, [HEAD_CODES])
            entries = np.hstack([codes, self.tails.take(rows, axis=0), others])
        lists = np.searchsorted(self.offsets, rows, "right") - 1
        return Block(lists, self.ids[rows].astype(np.int64), entries)

    def rows_of(self, lists: slice) -> Numbers:
        """The rows of a run of lists."""
        return self._remaining(np.arange(self.offsets[lists.start], self.offsets[lists.stop]))

    def blocks(self) -> Iterator[Block]:
        """All the entries, a few at a time."""
        for start in range(0, len(self.ids), _BLOCK_ROWS):
            yield self.take(
                self._remaining(np.arange(start, min(start + _BLOCK_ROWS, len(self.ids))))
            )

    def without(self, rows: Numbers) -> "Segment":
        """All but these rows."""
        if not len(rows):
            return self
        older, recent = self.removed[0], _joined(self.removed[1], rows)
        removed = (
            (older, recent) if len(recent) <= _MOST_RECENT else (_joined(older, recent), _NONE)
        )
        rest = dataclasses.replace(self, removed=removed)
        return merge([rest]) if 4 * len(rest) < 3 * len(self.ids) else rest

    def filled(
        self, sizes: Int[np.ndarray, " lists"], blocks: Iterable[Block], top: int
    ) -> "Segment":
        """A new segment of this layout, from blocks of which it holds one at a time.

        Args:
            sizes: How many entries the blocks have for each list.
            blocks: The entries.
            top: No id is larger.
        """
        offsets = offsets_of(sizes)
        ids = np.empty(offsets[-1], id_dtype(top))
        entries, tails = (
            np.empty((len(ids), a.shape[1]), a.dtype) for a in (self.entries, self.tails)
        )
        free, columns = offsets[:-1].copy(), np.s_[HEAD_CODES : HEAD_CODES + tails.shape[1]]
        for block in blocks:
            order = np.argsort(block.lists, kind="stable")
            counts, rows = np.bincount(block.lists, minlength=len(sizes)), np.empty_like(order)
            rows[order] = np.repeat(free - offsets_of(counts)[:-1], counts) + np.arange(len(order))
            ids[rows], tails[rows] = block.ids, block.entries[:, columns]
            entries[rows] = np.delete(block.entries, columns, axis=1)
            free += counts
        return Segment(offsets, ids, entries, tails)

    def _remaining(self, rows: Numbers) -> Numbers:
        for removed in self.removed:
            if len(removed):
                rows = rows[removed.take(np.searchsorted(removed, rows), mode="clip") != rows]
        return rows


class Selection(NamedTuple):
    """What a scan visits of a segment. `offsets` index `allowed` or, if that is empty, its rows."""

    segment: Segment
    offsets: np.ndarray
    allowed: Numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Lists:
    """All the entries of an index.

    Attributes:
        segments: At least one. Adding keeps each more than twice as long as the next, so they are
            few, and an entry is copied only a logarithmic number of times.
        next_id: Above every id that was ever added.
    """

    segments: tuple[Segment, ...]
    next_id: int = 0

    @classmethod
    def empty(cls, num_lists: int, width: int, tail_width: int, dtype: np.dtype) -> "Lists":
        """For entries of `width` columns, of which `tail_width` lie apart."""
        columns = (np.empty((0, n), dtype) for n in (width - tail_width, tail_width))
        return cls((Segment(np.zeros(num_lists + 1, np.int64), _NONE, *columns),))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    def segment_of(self, blocks: Sequence[Block]) -> Segment:
        """A segment that `added` takes. The blocks are read twice, and may be on disk."""
        like = self.segments[0]
        sizes, top = np.zeros(len(like.offsets) - 1, np.int64), 0
        for block in blocks:
            sizes += np.bincount(block.lists, minlength=len(sizes))
            top = max(top, int(block.ids.max(initial=0)))
        return like.filled(sizes, blocks, top)

    def added(self, segment: Segment) -> "Lists":
        """With more entries."""
        if not len(segment):
            return self
        older, newer = [s for s in self.segments if len(s)], [segment]
        while older and len(older[-1]) <= 2 * sum(map(len, newer)):
            newer.insert(0, older.pop())
        last = merge(newer) if len(newer) > 1 else segment
        return Lists((*older, last), max(self.next_id, int(segment.ids.max()) + 1))

    def without(self, ids: Numbers) -> "Lists":
        """Without the entries that have these ids."""
        return Lists(tuple(s.without(s.find(ids, True)) for s in self.segments), self.next_id)

    def only(self, ids: Numbers, will_change: bool = False) -> Block:
        """The entries that have these ids."""
        return join([s.take(s.find(ids, will_change)) for s in self.segments])

    def id_blocks(self) -> Iterator[Numbers]:
        """All the ids, a few at a time."""
        for segment in self.segments:
            for lists in stretches(segment.offsets):
                yield segment.ids[segment.rows_of(lists)].astype(np.int64)


def merge(segments: Sequence[Segment]) -> Segment:
    """One segment with the entries of all, and no removed rows."""
    blocks = (block for segment in segments for block in segment.blocks())
    top = max(int(segment.ids.max(initial=0)) for segment in segments)
    return segments[0].filled(np.sum([s.sizes for s in segments], axis=0), blocks, top)


def merged_column(segments: Sequence[Segment], name: str) -> Iterator[np.ndarray]:
    """The "ids", "entries" or "tails" of `merge(segments)`, a few lists at a time."""
    for lists in stretches(np.sum([segment.offsets for segment in segments], axis=0)):
        parts = [getattr(s, name).take(s.rows_of(lists), axis=0) for s in segments]
        numbers = [np.repeat(np.arange(lists.stop - lists.start), s.sizes[lists]) for s in segments]
        yield np.concatenate(parts).take(np.argsort(np.concatenate(numbers), kind="stable"), axis=0)


def join(blocks: Sequence[Block]) -> Block:
    """One block with the entries of all."""
    return Block(*(np.concatenate(field) for field in zip(*blocks, strict=True)))


def stretches(offsets: np.ndarray) -> list[slice]:
    """Runs of lists that are short enough for their row numbers to take little memory."""
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], _BLOCK_ROWS))
    cuts = np.unique([*cuts, len(offsets) - 1]).tolist()
    return list(map(slice, cuts[:-1], cuts[1:]))


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Where each list begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def id_dtype(top: int) -> type:
    """The type that stores ids up to `top`."""
    return np.uint32 if top < 2**32 else np.int64


def _joined(first: Numbers, second: Numbers) -> Numbers:
    return np.insert(first, np.searchsorted(first, second), second)
