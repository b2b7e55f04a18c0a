"""How a segment's rows lie in memory and in a file. No other module in Python knows that.

A segment is a few arrays, its *planes*:

    ids          (rows,) uint32, or int64 if any id needs that
    entries      (rows, columns): each row's codes, and then its scale and its norms
    tails        (rows, columns): the codes after the first eight, where those lie apart. The scan
                 reads them only for the few rows that may win.
    blocks       (rows / 32, pairs, 32), in place of `entries`: codes of 4 bits, two of one row to a
                 byte, with the same pair of 32 rows side by side
    words        (rows,) uint32: scales and norms that need no levels (`score/words.py`)
    refinements  (rows, bytes): the refinement codes (`score/refinement.py`)
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from qinco2_jax.search.native.header import C
from qinco2_jax.search.score.block import Block, Numbers
from qinco2_jax.storage.foreign.formats.npy import aligned_zeros

Planes: TypeAlias = dict[str, np.ndarray]

NO_ROWS = np.empty(0, np.int64)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which planes a segment has, and their widths.

    Attributes:
        width: The columns of a whole entry.
        dtype: The type of those columns.
        num_tail: How many of a row's codes lie in `tails`.
        is_blocked: Whether all the codes lie in `blocks`.
        has_words: Whether each row has a word.
        refinement_bytes: The width of `refinements`.
        marks_long_rows: Whether the mark in a word means that every search must look at the row.
    """

    width: int
    dtype: np.dtype
    num_tail: int = 0
    is_blocked: bool = False
    has_words: bool = False
    refinement_bytes: int = 0
    marks_long_rows: bool = False

    @property
    def code_bytes(self) -> int:
        """The bytes that one step of a code takes, or 0 if it takes half a byte."""
        return 0 if self.is_blocked else self.dtype.itemsize

    @functools.cached_property
    def kinds(self) -> tuple["Layout", ...]:
        """This layout and, if it has no words, the one for the outliers that need them."""
        return (self,) if self.has_words else (self, dataclasses.replace(self, has_words=True))

    def shapes(self, rows: int, top_id: int) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        """The shape and the type of each plane, for so many rows with ids up to `top_id`."""
        planes: dict[str, tuple[tuple[int, ...], Any]]
        planes = {"ids": ((rows,), np.uint32 if top_id < 2**32 else np.int64)}
        if self.is_blocked:
            planes["blocks"] = (-(-rows // C.BLOCK), -(-self.width // 2), C.BLOCK), np.uint8
        else:
            planes["entries"] = (rows, self.width - self.num_tail), self.dtype
        if self.num_tail:
            planes["tails"] = (rows, self.num_tail), self.dtype
        if self.has_words:
            planes["words"] = (rows,), np.uint32
        if self.refinement_bytes:
            planes["refinements"] = (rows, self.refinement_bytes), np.uint8
        return {name: (shape, np.dtype(dtype)) for name, (shape, dtype) in planes.items()}

    def allocate(self, rows: int, top_id: int) -> Planes:
        """Returns zeroed planes for so many rows, with ids up to `top_id`."""
        return {name: aligned_zeros(*form) for name, form in self.shapes(rows, top_id).items()}

    def zeros(self, count: int) -> Block:
        """So many rows that are all zero."""
        return self.get(self.allocate(count, 0), np.arange(count), np.zeros(count, np.int64))

    def fits(self, planes: Planes) -> bool:
        """Whether the planes have exactly this layout. The compiled scan relies on that."""
        ids = planes["ids"]
        found = {n: (a.shape, a.dtype) for n, a in planes.items() if a.flags.c_contiguous}
        is_aligned = all(array.flags.aligned for array in planes.values())
        return is_aligned and found == self.shapes(ids.size, 0 if ids.itemsize == 4 else 2**32)

    def marked(self, planes: Planes) -> Numbers:
        """Returns the rows that every search must look at."""
        has_marks = self.has_words and self.marks_long_rows
        return np.flatnonzero(planes["words"] & C.MARK) if has_marks else NO_ROWS

    def packed(self, block: Block) -> Planes:
        """What each plane holds of a block, as `plane_rows` would give it."""
        entries, end = block.entries, C.HEAD_CODES + self.num_tail
        values = {"ids": block.ids, "words": block.words, "refinements": block.refinements}
        if self.is_blocked:
            pairs = entries[:, ::2].copy()
            pairs[:, : self.width // 2] |= entries[:, 1::2] << 4
            return values | {"blocks": pairs}
        rest = np.concatenate([entries[:, : C.HEAD_CODES], entries[:, end:]], axis=1)
        return values | {"entries": rest, "tails": entries[:, C.HEAD_CODES : end]}

    def get(self, planes: Planes, rows: Numbers, lists: Numbers) -> Block:
        """Reads these rows, which lie in these lists."""
        found = {name: plane_rows(planes, name, rows) for name in planes}
        if self.is_blocked:
            entries = np.empty((len(rows), self.width), np.uint8)
            entries[:, ::2] = found["blocks"] & 15
            entries[:, 1::2] = found["blocks"][:, : self.width // 2] >> 4
        elif self.num_tail:
            head, others = found["entries"][:, : C.HEAD_CODES], found["entries"][:, C.HEAD_CODES :]
            entries = np.concatenate([head, found["tails"], others], axis=1)
        else:
            entries = found["entries"]
        words = found.get("words", np.zeros(len(rows), np.uint32))
        refinements = found.get("refinements", np.empty((len(rows), 0), np.uint8))
        return Block(lists, found["ids"].astype(np.int64), entries, words, refinements)


def plane_rows(planes: Planes, name: str, rows: Numbers) -> np.ndarray:
    """What one plane holds of these rows, with a row for each."""
    if name == "blocks":
        return planes[name][rows // C.BLOCK, :, rows % C.BLOCK]
    return planes[name].take(rows, axis=0)


def put_rows(planes: Planes, rows: Numbers, values: Planes) -> None:
    """Writes to these rows of each plane what `plane_rows` will then give."""
    for name, plane in planes.items():
        places = np.s_[rows // C.BLOCK, :, rows % C.BLOCK] if name == "blocks" else rows
        plane[places] = values[name]


def plane_parts(name: str, parts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Converts consecutive results of `plane_rows` back to the plane's stored form, in parts."""
    if name != "blocks":
        yield from parts
        return
    rest = None
    for part in parts:
        rows = part if rest is None else np.concatenate([rest, part])
        whole, rest = np.split(rows, [len(rows) // C.BLOCK * C.BLOCK])
        yield whole.reshape(-1, C.BLOCK, rows.shape[1]).swapaxes(1, 2)
    if rest is not None and len(rest):
        yield np.pad(rest, [(0, C.BLOCK - len(rest)), (0, 0)]).T
