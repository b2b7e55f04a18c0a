"""Pairwise decoders: a sum of one table row for each chosen pair of codes (the paper's eq. 8-9).

The paper fits the K² cells of a pair as plain means over many millions of vectors. With fewer,
most cells hold a vector or two, and plain means are worse than no pairs at all. So the pairs here
correct an additive decoder, and each mean is shrunk to sum / (count + shrinkage).
"""

import dataclasses
import heapq
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qinco2_jax import limits
from qinco2_jax.arrays import spread
from qinco2_jax.decoders.additive import (
    AdditiveDecoder,
    checked_codes,
    gathered,
    one_hot,
    training_pair,
)

MAX_TABLE_BYTES = 1_750_000_000  # with the other tables, under 2 GB at d = 768 and M = 32

_MAX_CELLS = 1_048_573  # a prime; beyond it cells share rows, which sparse cells hardly notice
_SKETCH_DIM = 16
_MAX_RESCORED = 24  # pairs a round


@dataclasses.dataclass(frozen=True, eq=False)
class PairwiseDecoder:
    """Decodes any codes approximately, and better than an additive decoder.

    Attributes:
        additive: What the pairs correct. It reads the first columns of the codes.
        pairs: (pairs, 2) column numbers.
        cell_rows: (pairs, cells): each cell's row in `table`. Cells without one have row 0.
        table: (rows, dim) int8. Row 0 is zero.
        scale: (dim,), from `table` to the vectors' units.
        errors: The training MSE of `additive`, and then after each pair.
        num_columns: The width of the codes.
    """

    additive: AdditiveDecoder
    pairs: np.ndarray
    cell_rows: np.ndarray
    table: np.ndarray
    scale: np.ndarray
    errors: np.ndarray
    num_columns: int

    @classmethod
    def fit(
        cls,
        codes: ArrayLike,
        vectors: ArrayLike,
        *,
        codebook_size: int = 256,
        pairs: str = "greedy",
        num_pairs: int | None = None,
        additive: AdditiveDecoder | None = None,
        shrinkage: float = 10.0,
        max_bytes: int = MAX_TABLE_BYTES,
    ) -> "PairwiseDecoder":
        """Fits one pair after another, each to what the earlier ones leave.

        Args:
            codes: (n, columns) integers below `codebook_size`.
            vectors: (n, dim). The decoded vectors make a better target than the originals.
            codebook_size: K.
            pairs: "greedy" takes the most useful pair each time; "consecutive" takes (0, 1),
                (2, 3) and so on.
            num_pairs: How many, if greedy. The default is twice the additive decoder's columns.
            additive: The decoder to correct. By default one is fitted by least squares.
            shrinkage: Added to each cell's count. 0 gives the paper's plain means.
            max_bytes: The most that the tables may take. The emptiest cells are left out.
        """
        limits.check_choice("pairs", pairs, ("greedy", "consecutive"))
        limits.check_float("shrinkage", shrinkage, 0, 1e9)
        limits.check_int("max_bytes", max_bytes, 0)
        codes, residuals = training_pair(codes, vectors, codebook_size)
        additive = additive or AdditiveDecoder.fit(codes, residuals, codebook_size=codebook_size)
        (columns, _, dim), width = additive.codebooks.shape, codes.shape[1]
        residuals -= additive.decode(codes[:, :columns])
        count = 2 * columns
        if num_pairs is not None:
            count = limits.check_int("num_pairs", num_pairs, 0, 4096)
        if pairs == "consecutive" or width < 2:
            count = width // 2

        def cells_of(pair: Any) -> np.ndarray:
            return _cells(codes[:, pair[0]], codes[:, pair[1]], codebook_size)

        chooser = _Chooser(width, cells_of, shrinkage) if pairs == "greedy" and count else None
        cell_rows = np.zeros((count, min(codebook_size**2, _MAX_CELLS)), np.int32)
        affordable = max(0, max_bytes - cell_rows.nbytes) // (max(count, 1) * dim)
        rows_each = min(len(codes), cell_rows.shape[1], affordable)
        table = np.zeros((1 + count * rows_each, dim), np.int8)  # untouched pages cost nothing
        scale = np.quantile(np.abs(residuals[spread(len(codes), 20_000)]), 0.9995, axis=0) / 127
        scale = np.maximum(scale, 1e-30).astype(np.float32)
        chosen, errors, used = np.zeros((count, 2), np.int32), [_mse(residuals)], 1
        for number in range(count):
            chosen[number] = chooser.best(residuals) if chooser else (2 * number, 2 * number + 1)
            cells = cells_of(chosen[number])
            kept, means = _shrunk_means(cells, residuals, shrinkage, rows_each)
            table[used : used + len(kept)] = np.clip(np.rint(means / scale), -127, 127)
            cell_rows[number, kept] = used + np.arange(len(kept))
            used += len(kept)
            residuals -= table.take(cell_rows[number, cells], axis=0) * scale
            errors.append(_mse(residuals))
        return cls(additive, chosen, cell_rows, table[:used], scale, np.array(errors), width)

    @property
    def nbytes(self) -> int:
        """The size of the pairs' tables."""
        return self.cell_rows.nbytes + self.table.nbytes

    def decode(self, codes: ArrayLike) -> np.ndarray:
        """(n, dim) approximations."""
        columns, size, _ = self.additive.codebooks.shape
        codes = checked_codes(codes, size, self.num_columns)
        return self._corrected(self.additive.decode(codes[:, :columns]), codes)

    def corrections(self, codes: np.ndarray) -> np.ndarray:
        """What the pairs add to the additive decoder."""
        return self._corrected(np.zeros((len(codes), len(self.scale)), np.float32), codes)

    def _corrected(self, vectors: np.ndarray, codes: np.ndarray) -> np.ndarray:
        columns, size = codes.T.astype(np.int32, order="C"), self.additive.codebooks.shape[1]
        cells = _cells(columns[self.pairs[:, 0]], columns[self.pairs[:, 1]], size)
        rows = self.cell_rows[np.arange(len(cells))[:, None], cells]
        # With one scale for all tables, the rows add up as small integers.
        total_type = np.int16 if len(rows) <= 256 else np.int32
        for some, parts in gathered(self.table, rows):
            vectors[some] += np.add.reduce(parts, axis=0, dtype=total_type) * self.scale
        return vectors


class _Chooser:
    """Lazy greedy selection: a pair's gain seldom grows, so only the leaders are scored again.

    No pair returns before all have had a turn. Once the sample is overfitted every gain looks
    negative, and a repeat, which changes almost nothing, would beat the pairs that still help.
    """

    def __init__(self, width: int, cells_of: Callable[[Any], np.ndarray], shrinkage: float) -> None:
        self._cells_of, self._shrinkage, self._width = cells_of, shrinkage, width
        self._queue: list[tuple[float, tuple[int, ...]]] = []

    def best(self, residuals: np.ndarray) -> tuple[int, ...]:
        # A random projection keeps the gains' proportions, at a fraction of the cost.
        dim = residuals.shape[1]
        projection = np.random.default_rng(0).standard_normal((dim, _SKETCH_DIM), np.float32)
        sketch = residuals @ projection if dim > _SKETCH_DIM else residuals
        squares = np.einsum("nd,nd->n", sketch, sketch)

        def entry(pair: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
            return -self._gain(self._cells_of(pair), sketch, squares), pair

        if not self._queue:
            self._queue = sorted(map(entry, itertools.combinations(range(self._width), 2)))
        scored: list[tuple[float, tuple[int, ...]]] = []
        while self._queue and len(scored) < _MAX_RESCORED:
            if scored and min(scored) <= self._queue[0]:
                break
            scored.append(entry(heapq.heappop(self._queue)[1]))
        winner, *others = sorted(scored)
        for item in others:
            heapq.heappush(self._queue, item)
        return winner[1]

    def _gain(self, cells: np.ndarray, residuals: np.ndarray, squares: np.ndarray) -> float:
        """How much the error falls when each vector is predicted from the rest of its cell."""
        counts, own = np.bincount(cells), np.bincount(cells, squares)
        sums = one_hot(cells[:, None], len(counts)).T @ residuals
        joint = np.einsum("cd,cd->c", sums, sums)
        others = np.maximum(counts - 1 + self._shrinkage, 1)
        return float(np.sum(2 * (joint - own) / others - ((counts - 2) * joint + own) / others**2))


def _cells(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    if size**2 <= _MAX_CELLS:
        return first * size + second
    return (first.astype(np.int64) * size + second) % _MAX_CELLS


def _shrunk_means(
    cells: np.ndarray, residuals: np.ndarray, shrinkage: float, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """The fullest cells, at most `limit`, and their shrunk means."""
    counts = np.bincount(cells)
    kept = np.argsort(-counts, kind="stable")[: min(limit, np.count_nonzero(counts))]
    places = np.full(len(counts), len(kept))
    places[kept] = np.arange(len(kept))
    sums = one_hot(places[cells, None], len(kept) + 1).T @ residuals
    return kept, sums[:-1] / (counts[kept, None] + shrinkage).astype(np.float32)


def _mse(residuals: np.ndarray) -> float:
    return float(np.einsum("nd,nd->n", residuals, residuals).mean(dtype=np.float64))
