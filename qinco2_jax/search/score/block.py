"""Some of an index's rows, as they pass between its store and whatever decodes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

Numbers: TypeAlias = np.ndarray  # (rows,) integers
Entries: TypeAlias = np.ndarray  # (rows, columns) integers
Arrays = TypeVar("Arrays", bound=tuple)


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


def join(parts: Sequence[Arrays]) -> Arrays:
    """Concatenates blocks, or other named tuples of arrays, into one."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
