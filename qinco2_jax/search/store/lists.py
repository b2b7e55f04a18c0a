"""Inverted lists as a few immutable segments.

A change makes new lists and leaves the old ones whole, so a search needs no lock, a failed change
loses nothing, and a segment may be a read-only memory map. A removed row stays in its segment,
marked, until over a quarter of the segment's rows are removed. The segment is then rebuilt.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qinco2_jax.search.score.block import Block, Numbers, join
from qinco2_jax.search.store.layout import Layout, Planes, plane_rows
from qinco2_jax.search.store.lookup import Lookup, Wanted

_BLOCK_ROWS = 2**16
_MOST_RECENT = 2048
_NONE = np.empty(0, np.int64)


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """Rows that are sorted by list. List i has those from `offsets[i]` to `offsets[i + 1]`.

    Attributes:
        layout: How the rows lie in the planes.
        offsets: (lists + 1,): where each list begins, and where the last one ends.
        planes: The rows' arrays.
        lookup: Finds rows by id. It is shared by the segments that differ only in `removed`.
        marked: The rows that every search looks at, whichever lists it probes.
        removed: The removed rows, as two sorted arrays. A removal copies only the second, which
            is kept short.
    """

    layout: Layout
    offsets: np.ndarray
    planes: Planes
    lookup: Lookup
    marked: Numbers
    removed: tuple[Numbers, Numbers] = (_NONE, _NONE)

    @classmethod
    def of(
        cls, layout: Layout, offsets: np.ndarray, planes: Planes, has_marks: bool = True
    ) -> "Segment":
        """A segment without removed rows. It refuses arrays that the scan could not trust."""
        is_sound = offsets.dtype == np.int64 and offsets.ndim == 1 and layout.fits(planes)
        is_sound = is_sound and offsets[0] == 0 and offsets[-1] == len(planes["ids"])
        if not is_sound or (offsets[1:] < offsets[:-1]).any():
            raise ValueError("its lists do not match its tables")
        marked = layout.marked(planes) if has_marks else _NONE  # which spares reading a mapped file
        return cls(layout, offsets, planes, Lookup(planes["ids"]), marked)

    @classmethod
    def filled(cls, layout: Layout, sizes: Numbers, blocks: Iterable[Block], top: int) -> "Segment":
        """Builds a segment from blocks of rows, with only one block in memory at a time.

        Args:
            layout: The new segment's layout.
            sizes: How many rows the blocks have for each list.
            blocks: The rows.
            top: An upper bound on the ids, which decides their integer type.
        """
        offsets = offsets_of(sizes)
        planes, free = layout.allocate(offsets[-1], top), offsets[:-1].copy()
        for block in blocks:
            order = np.argsort(block.lists, kind="stable")
            counts, rows = np.bincount(block.lists, minlength=len(sizes)), np.empty_like(order)
            rows[order] = np.repeat(free - offsets_of(counts)[:-1], counts) + np.arange(len(order))
            layout.put(planes, rows, block)
            free += counts
        return cls.of(layout, offsets, planes)

    def __len__(self) -> int:
        return len(self.ids) - len(self.removed[0]) - len(self.removed[1])

    @property
    def ids(self) -> Numbers:
        """The ids of all rows, including the removed ones."""
        return self.planes["ids"]

    @property
    def nbytes(self) -> int:
        """The bytes of the planes, the id table and the lists of removed rows."""
        return self.lookup.nbytes + sum(a.nbytes for a in (*self.planes.values(), *self.removed))

    @functools.cached_property
    def sizes(self) -> Numbers:
        """How many rows each list has."""
        return np.diff(self.offsets - sum(np.searchsorted(r, self.offsets) for r in self.removed))

    def find(self, wanted: Wanted) -> Numbers:
        """The rows that have one of these ids, in order."""
        return self.remaining(self.lookup.find(wanted))

    def take(self, rows: Numbers) -> Block:
        """Returns these rows as a `Block`."""
        return self.layout.get(self.planes, rows, np.searchsorted(self.offsets, rows, "right") - 1)

    def rows_of(self, lists: slice) -> Numbers:
        """The rows of a run of lists."""
        return self.remaining(np.arange(self.offsets[lists.start], self.offsets[lists.stop]))

    def blocks(self) -> Iterator[Block]:
        """All the rows, a few at a time."""
        for start in range(0, len(self.ids), _BLOCK_ROWS):
            rows = np.arange(start, min(start + _BLOCK_ROWS, len(self.ids)))
            yield self.take(self.remaining(rows))

    def without(self, rows: Numbers) -> "Segment":
        """Returns a segment without these rows. It is rebuilt once over a quarter are removed."""
        if not len(rows):
            return self
        older, recent = self.removed[0], _joined(self.removed[1], rows)
        if len(recent) > _MOST_RECENT:
            older, recent = _joined(older, recent), _NONE
        rest = dataclasses.replace(self, removed=(older, recent))
        return merge([rest], self.layout) if 4 * len(rest) < 3 * len(self.ids) else rest

    def remaining(self, rows: Numbers) -> Numbers:
        """Returns `rows` without the ones that have been removed."""
        for removed in self.removed:
            if len(removed):
                rows = rows[removed.take(np.searchsorted(removed, rows), mode="clip") != rows]
        return rows


class Selection(NamedTuple):
    """The rows of a segment that a filter allows. `offsets` says where each list's begin."""

    offsets: np.ndarray
    rows: Numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Lists:
    """All the rows of an index.

    Attributes:
        layout: The usual segments' layout. If it has no words, the rows that need one are
            *outliers*, and lie in segments of their own.
        num_lists: How many lists there are.
        segments: Adding keeps each more than twice as long as the next of its layout. So they are
            few, and a row is copied only a logarithmic number of times.
        next_id: A number above every id that was ever added. Default ids start from it.
    """

    layout: Layout
    num_lists: int
    segments: tuple[Segment, ...] = ()
    next_id: int = 0

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    def by_layout(self) -> dict[Layout, list[Segment]]:
        """Groups the segments by layout: first the usual one, and then that of outliers."""
        layouts = self.layout, dataclasses.replace(self.layout, has_words=True)
        return {
            layout: [s for s in self.segments if s.layout.has_words == layout.has_words]
            for layout in layouts
        }

    def segments_of(self, blocks: Sequence[Block]) -> list[Segment]:
        """Builds new segments for `added`. It reads the blocks repeatedly, perhaps from disk."""
        sizes = {layout: np.zeros(self.num_lists, np.int64) for layout in self.by_layout()}
        top = 0
        for block in blocks:
            top = max(top, int(block.ids.max(initial=0)))
            for layout, counts in sizes.items():
                counts += np.bincount(_own(layout, block).lists, minlength=self.num_lists)
        return [
            Segment.filled(layout, counts, map(functools.partial(_own, layout), blocks), top)
            for layout, counts in sizes.items()
            if counts.any()
        ]

    def added(self, segments: Sequence[Segment]) -> "Lists":
        """Returns lists that also have these segments, merging those of similar length."""
        groups = {layout: [s for s in own if len(s)] for layout, own in self.by_layout().items()}
        for segment in segments:
            older, newer = groups[segment.layout], [segment]
            while older and len(older[-1]) <= 2 * sum(map(len, newer)):
                newer.insert(0, older.pop())
            older.append(merge(newer, segment.layout) if len(newer) > 1 else segment)
        next_id = max([self.next_id, *(int(segment.ids.max()) + 1 for segment in segments)])
        kept = tuple(segment for own in groups.values() for segment in own)
        return dataclasses.replace(self, segments=kept, next_id=next_id)

    def without(self, ids: Numbers) -> "Lists":
        """Returns lists without the rows that have these ids."""
        wanted = Wanted(ids, will_repeat=True)
        return dataclasses.replace(
            self, segments=tuple(s.without(s.find(wanted)) for s in self.segments)
        )

    def only(self, ids: Numbers, will_repeat: bool = False) -> Block:
        """The rows that have these ids."""
        wanted = Wanted(ids, will_repeat)
        found = [segment.take(segment.find(wanted)) for segment in self.segments]
        return join(found) if found else self.layout.get(self.layout.allocate(0, 0), _NONE, _NONE)

    def id_blocks(self) -> Iterator[Numbers]:
        """All the ids, a few at a time."""
        for segment in self.segments:
            for lists in stretches(segment.offsets):
                yield segment.ids[segment.rows_of(lists)].astype(np.int64)


def merge(segments: Sequence[Segment], layout: Layout) -> Segment:
    """Joins the segments into one, and drops their removed rows."""
    blocks = (block for segment in segments for block in segment.blocks())
    top = max(int(segment.ids.max(initial=0)) for segment in segments)
    return Segment.filled(layout, np.sum([s.sizes for s in segments], axis=0), blocks, top)


def merged_rows(segments: Sequence[Segment], name: str) -> Iterator[np.ndarray]:
    """Yields one plane's rows in merged order, a few lists at a time, without a full copy."""
    for lists in stretches(np.sum([s.offsets for s in segments], axis=0)) if segments else ():
        parts = [plane_rows(s.planes, name, s.rows_of(lists)) for s in segments]
        numbers = [np.repeat(np.arange(lists.stop - lists.start), s.sizes[lists]) for s in segments]
        yield np.concatenate(parts).take(np.argsort(np.concatenate(numbers), kind="stable"), axis=0)


def stretches(offsets: np.ndarray) -> list[slice]:
    """Cuts the lists into runs of about `_BLOCK_ROWS` rows, so that each takes little memory."""
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], _BLOCK_ROWS))
    cuts = np.unique([*cuts, len(offsets) - 1]).tolist()
    return list(map(slice, cuts[:-1], cuts[1:]))


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Where each list begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _own(layout: Layout, block: Block) -> Block:
    """The rows of a block that belong in a segment of this layout."""
    belongs = (block.words != 0) == layout.has_words
    return block if belongs.all() else block.take(belongs)


def _joined(first: Numbers, second: Numbers) -> Numbers:
    return np.insert(first, np.searchsorted(first, second), second)
