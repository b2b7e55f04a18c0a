"""Some of an index's rows, as they pass between its store and whatever decodes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Numbers: TypeAlias = np.ndarray  # (rows,) integers
Entries: TypeAlias = np.ndarray  # (rows, columns) integers


class Block(NamedTuple):
    """Whole rows in any order, whatever their layout. A row without a word has 0 there."""

    lists: Numbers
    ids: Numbers
    entries: Entries
    words: Numbers
    refinements: np.ndarray

    def take(self, rows: Any) -> "Block":
        """Only these rows."""
        return Block(*(field[rows] for field in self))


def join(blocks: Sequence[Block]) -> Block:
    """One block with the rows of all."""
    return Block(*(np.concatenate(field) for field in zip(*blocks, strict=True)))
