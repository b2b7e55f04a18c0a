"""Inverted lists as a few immutable segments.

A change makes new lists and leaves the old ones whole, so a search needs no lock, a failed change
loses nothing, and a segment may be a read-only memory map. A removed row stays in its segment,
marked, until over a quarter of the segment's rows are removed. The segment is then rebuilt.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qinco2_jax.search.native import library
from qinco2_jax.search.score.block import Block, Numbers, join
from qinco2_jax.search.store.layout import NO_ROWS, Layout, Planes, plane_rows, put_rows
from qinco2_jax.search.store.lookup import Lookup, Wanted

_BLOCK_ROWS = 2**16
_MOST_RECENT = 2048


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
    removed: tuple[Numbers, Numbers] = (NO_ROWS, NO_ROWS)

    @classmethod
    def of(
        cls, layout: Layout, offsets: np.ndarray, planes: Planes, has_marks: bool = True
    ) -> "Segment":
        """A segment without removed rows. It refuses arrays that the scan could not trust."""
        is_sound = offsets.dtype == np.int64 and offsets.ndim == 1 and layout.fits(planes)
        is_sound = is_sound and offsets[0] == 0 and offsets[-1] == len(planes["ids"])
        if not is_sound or (offsets[1:] < offsets[:-1]).any():
            raise ValueError("its lists do not match its tables")
        marked = layout.marked(planes) if has_marks else NO_ROWS  # which spares reading a file
        return cls(layout, offsets, planes, Lookup(planes["ids"]), marked)

    @classmethod
    def filled(
        cls, layout: Layout, offsets: Numbers, parts: Iterable[tuple[Numbers, Planes]], top: int
    ) -> "Segment":
        """Builds a segment, with only one part of its rows in memory at a time.

        Args:
            layout: The new segment's layout.
            offsets: Its offsets.
            parts: Row numbers, with what each plane is to hold there.
            top: An upper bound on the ids, which decides their integer type.
        """
        planes = layout.allocate(int(offsets[-1]), top)
        for rows, values in parts:
            put_rows(planes, rows, values)
        return cls(layout, offsets, planes, Lookup(planes["ids"]), layout.marked(planes))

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
    def compiled(self) -> library.Planes:
        """The segment as the compiled library takes it."""
        arrays, (older, recent) = self.planes | {"offsets": self.offsets}, self.removed
        return library.Planes(
            arrays, removed_long_ago=older, removed_lately=recent, marked=self.marked
        )

    def find(self, wanted: Wanted) -> Numbers:
        """The rows that have one of these ids, in order."""
        return self.remaining(self.lookup.find(wanted))

    def take(self, rows: Numbers) -> Block:
        """Returns these rows as a `Block`."""
        return self.layout.get(self.planes, rows, self.offsets.searchsorted(rows, "right") - 1)

    def without(self, rows: Numbers) -> "Segment":
        """Returns a segment without these rows. It is rebuilt once over a quarter are removed."""
        if not len(rows):
            return self
        older, recent = self.removed[0], _joined(self.removed[1], rows)
        if len(recent) > _MOST_RECENT:
            older, recent = _joined(older, recent), NO_ROWS
        rest = dataclasses.replace(self, removed=(older, recent))
        return merge([rest]) if 4 * len(rest) < 3 * len(self.ids) else rest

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
        kinds = self.layout.kinds
        return {k: [s for s in self.segments if s.layout.has_words == k.has_words] for k in kinds}

    def segments_of(self, blocks: Sequence[Block]) -> list[Segment]:
        """Builds new segments for `added`. It reads the blocks repeatedly, perhaps from disk."""
        ends, top = dict[Layout, Numbers](), 0
        for block in blocks:
            top = max(top, int(block.ids.max(initial=0)))
            for layout in self.layout.kinds:
                if len(lists := block.lists[_belongs(layout, block)]):
                    if layout not in ends:
                        ends[layout] = np.zeros(self.num_lists + 1, np.int64)
                    np.add.at(ends[layout][1:], lists, 1)
        return [
            Segment.filled(layout, own.cumsum(out=own), _placed(layout, own, blocks), top)
            for layout, own in ends.items()
        ]

    def added(self, segments: Sequence[Segment]) -> "Lists":
        """Returns lists that also have these segments, merging those of similar length."""
        groups = {layout: [s for s in own if len(s)] for layout, own in self.by_layout().items()}
        for segment in segments:
            older, newer = groups[segment.layout], [segment]
            while older and len(older[-1]) <= 2 * sum(map(len, newer)):
                newer.insert(0, older.pop())
            older.append(merge(newer) if len(newer) > 1 else segment)
        next_id = max([self.next_id, *(int(segment.ids.max()) + 1 for segment in segments)])
        kept = tuple(segment for own in groups.values() for segment in own)
        return Lists(self.layout, self.num_lists, kept, next_id)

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
        return join(found or [self.layout.zeros(0)])

    def id_blocks(self) -> Iterator[Numbers]:
        """All the ids, a few at a time."""
        for segment in self.segments:
            for _, (rows,) in stretches([segment]):
                yield segment.ids[rows].astype(np.int64)


def merge(segments: Sequence[Segment]) -> Segment:
    """Joins segments of one layout, and drops their removed rows."""
    first = segments[0]

    def parts() -> Iterator[tuple[Numbers, Planes]]:
        done = 0
        for values in merged_rows(segments, first.planes):
            yield np.arange(done, done := done + len(values["ids"])), values

    top = max(int(s.ids.max(initial=0)) if s.ids.itemsize > 4 else 0 for s in segments)
    offsets = merged_offsets(segments, len(first.offsets) - 1)
    return Segment.filled(first.layout, offsets, parts(), top)


def merged_rows(segments: Sequence[Segment], names: Collection[str]) -> Iterator[Planes]:
    """What these planes of the merged segment hold, a few rows at a time."""
    for lists, stretch in stretches(segments):
        parts = list(zip(segments, stretch, strict=True))
        found = {name: [plane_rows(s.planes, name, rows) for s, rows in parts] for name in names}
        if len(parts) == 1:
            yield {name: own[0] for name, own in found.items()}
            continue
        owners = [segment.offsets[lists].searchsorted(rows, "right") for segment, rows in parts]
        order = np.concatenate(owners).argsort(kind="stable")
        yield {name: np.concatenate(own).take(order, axis=0) for name, own in found.items()}


def stretches(segments: Sequence[Segment]) -> Iterator[tuple[slice, list[Numbers]]]:
    """Cuts the merged order every `_BLOCK_ROWS` rows, even within a list, to bound the memory.

    It yields the lists that each stretch touches, and the rows that each segment still has in it.
    """
    total = sum(len(segment.ids) for segment in segments)
    if total <= _BLOCK_ROWS:
        if total:
            yield slice(None), [s.remaining(np.arange(len(s.ids))) for s in segments]
        return
    offsets = functools.reduce(np.add, (segment.offsets for segment in segments))
    places = np.append(np.arange(0, total, _BLOCK_ROWS), total)
    lists = offsets[:-1].searchsorted(places, "right") - 1
    within, cuts = places - offsets[lists], []
    for segment in segments:  # a list has the rows of each segment in turn
        taken = np.minimum(within, segment.offsets[lists + 1] - segment.offsets[lists])
        cuts.append(segment.offsets[lists] + taken)
        within -= taken
    for n in range(len(places) - 1):
        rows = [s.remaining(np.arange(*c[n : n + 2])) for s, c in zip(segments, cuts, strict=True)]
        yield slice(lists[n], lists[n + 1] + 1), rows


def merged_offsets(segments: Sequence[Segment], num_lists: int) -> Numbers:
    """The offsets of the segment that merging these would give."""
    offsets = np.zeros(num_lists + 1, np.int64)
    for segment in segments:
        offsets += segment.offsets
        for removed in filter(len, segment.removed):
            offsets -= removed.searchsorted(segment.offsets)
    return offsets


def _placed(
    layout: Layout, offsets: Numbers, blocks: Iterable[Block]
) -> Iterator[tuple[Numbers, Planes]]:
    """Gives each of the blocks' rows of this layout the next free place in its list."""
    free = offsets.copy()
    for block in blocks:
        if np.count_nonzero(belongs := _belongs(layout, block)) < len(belongs):
            block = block.take(belongs)
        # Sorting each list's number with its row's is several times as fast as a stable `argsort`.
        ranks, rows = np.arange(len(block.lists)), np.empty(len(block.lists), np.int64)
        keys = np.sort(block.lists.astype(np.int64) << 32 | ranks)
        lists = keys >> 32
        np.add.at(free, lists, 1)
        rows[keys & 2**32 - 1] = free[lists] + ranks - lists.searchsorted(lists, "right")
        yield rows, layout.packed(block)


def _belongs(layout: Layout, block: Block) -> np.ndarray:
    """Marks the rows of a block that belong in a segment of this layout."""
    return block.words != 0 if layout.has_words else block.words == 0


def _joined(first: Numbers, second: Numbers) -> Numbers:
    return np.insert(first, np.searchsorted(first, second), second)
