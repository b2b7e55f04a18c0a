"""The rows that a search may return."""

from collections.abc import Sequence

import numpy as np

from qinco2_jax.search.native import library
from qinco2_jax.search.native.header import C
from qinco2_jax.search.score.block import Block, Numbers, join
from qinco2_jax.search.store.lists import Lists, Segment, Selection


class Selected:
    """All the rows of some lists, or those of each segment that a filter allows.

    Attributes:
        size: How many rows are selected.
        segments: The selection, as the compiled library takes it.
    """

    def __init__(
        self, lists: Lists, parts: Sequence[tuple[Segment, Selection | None]] | None = None
    ) -> None:
        self._parts = [(s, None) for s in lists.segments if len(s)] if parts is None else parts
        self.size = sum(
            len(segment) if some is None else len(some.rows) for segment, some in self._parts
        )
        self.segments = library.segment_array(
            [s.compiled if some is None else s.compiled.allowing(*some) for s, some in self._parts]
        )

    def take(self, keys: Numbers) -> Block:
        """Returns the rows with these keys, in the same order. `keys` must not be empty."""
        numbers, rows = keys >> C.ROW_BITS, keys & (1 << C.ROW_BITS) - 1
        if len(self._parts) == 1:
            return self._parts[0][0].take(rows)
        blocks = [
            self._parts[number][0].take(rows[numbers == number]) for number in np.unique(numbers)
        ]
        return join(blocks).take(np.argsort(np.argsort(numbers, kind="stable")))

    def sample_keys(self, count: int) -> Numbers:
        """Returns the keys of up to `count` rows of the first segment, ignoring any filter."""
        segment = self._parts[0][0]
        return segment.remaining(
            np.arange(count := min(count, len(segment.ids))) * len(segment.ids) // count
        )
