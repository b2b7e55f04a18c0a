"""Some of an index's rows, as they pass between its store and whatever decodes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Numbers: TypeAlias = np.ndarray  # (rows,) integers
Entries: TypeAlias = np.ndarray  # (rows, columns) integers


class Block(NamedTuple):
    """Rows of an index, in any order. `words` is 0 for a row without a word (`words.py`)."""

    lists: Numbers
    ids: Numbers
    entries: Entries
    words: Numbers
    refinements: np.ndarray

    def take(self, rows: Any) -> "Block":
        """Returns a block with only these rows."""
        return Block(*(field[rows] for field in self))


def join(blocks: Sequence[Block]) -> Block:
    """Concatenates the blocks into one."""
    return Block(*(np.concatenate(field) for field in zip(*blocks, strict=True)))
