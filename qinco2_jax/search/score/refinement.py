"""Refinement codes: a few bits for each dimension of what the scan's decoder leaves of a vector.

What is left is turned so that every axis has about the same spread, and is rounded to an even grid.
The refined vector is

    mean + base + additive offset + gain * (levels - their middle) @ axes

The grid has twice as many levels as the bits can name. Which half is open to an axis depends on the
lowest bits of the three numbers before it, and the encoder chooses the best chain of numbers as a
whole (trellis-coded quantization). That leaves a fifth less error than rounding each by itself.

A row is a float32 *term*, a bfloat16 gain, and the grid's numbers. The term is all of the cost that
does not depend on the query. The numbers lie in planes of 8, 4, 2 or 1 bits, the highest first.
In a plane of n bytes, field f of byte i is for axis f n + i, so one shift unpacks many at once.
"""

import dataclasses
import functools

import numpy as np

from qinco2_jax.search.native import library
from qinco2_jax.search.native.header import C
from qinco2_jax.search.native.library import Matrix
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.columns import Coded, Formula
from qinco2_jax.search.score.ranking import Offsets, dots, squares

# The grid's step that leaves the least error of a Gaussian, in standard deviations.
STEPS = {1: 0.8, 2: 0.5, 3: 0.295, 4: 0.167, 8: 0.0155}

_FLOOR = 0.05  # of the mean variance, which is added to each so that none counts as 0


@dataclasses.dataclass(frozen=True, eq=False)
class Refinement:
    """How the refinement codes are made.

    Attributes:
        bits: How many each dimension gets.
        axes: The grid's (dim, dim) axes.
        handicap: What is added to the cost of a row that came without its vector. Such a row stands
            for its decoding, which lies nearer to the queries than the vector does. So it would
            otherwise crowd out the rows that are refined.
    """

    bits: int
    axes: np.ndarray
    handicap: float = 0.0

    @classmethod
    def fit(cls, bits: int, coded: Coded, handicap: float) -> "Refinement":
        """Random axes, stretched so that the grid is finest where neighbours differ most.

        An error changes a cost in proportion to the query's offset in its direction. For an axis
        on which offsets have variance v and errors e, the best step is in proportion to ⁴√(e / v).
        """
        assert coded.originals is not None
        offsets, dim = coded.originals.astype(np.float64), coded.originals.shape[1]
        variances, principal = np.linalg.eigh(offsets.T @ offsets)
        errors = np.square((offsets - coded.additive) @ principal).sum(axis=0)
        shares = [v / (v.mean() or 1) + _FLOOR for v in (errors, variances)]
        rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, dim)))[0]
        axes = rotation @ (principal * (shares[0] / shares[1]) ** 0.25).T
        return cls(bits, floats.rounded(axes.astype(np.float32)), handicap)

    @property
    def row_bytes(self) -> int:
        """The size of one vector's codes."""
        return C.REFINEMENT_HEAD + sum(size for _, size in self._planes)

    def encode(self, formula: Formula, coded: Coded) -> np.ndarray:
        """Returns each vector's refinement codes. Without originals, they aim at `decoded`."""
        targets = coded.decoded if coded.originals is None else coded.originals
        turned = self._onto_axes(targets - coded.additive)
        steps = STEPS[self.bits] * np.sqrt(squares(turned) / turned.shape[1]) + np.float32(1e-30)
        numbers = library.chain(turned / steps[:, None] + self._middle, self.bits)
        grid = self._levels(numbers)
        gains = ((dots(turned, grid) / squares(grid)).view(np.uint32) + 0x8000 >> 16).astype("<u2")
        offsets = coded.additive + self._from_axes(grid) * _widened(gains)[:, None]
        terms = formula.refined_terms(coded, offsets) + self.handicap * (coded.originals is None)
        head = [column[:, None].view(np.uint8) for column in (terms.astype("<f4"), gains)]
        return np.hstack([*head, *self._pack(numbers)])

    def decode(self, rows: np.ndarray) -> Offsets:
        """What these rows add to the additive decoder."""
        dim, start = len(self.axes), C.REFINEMENT_HEAD
        numbers = np.zeros((len(rows), dim), np.uint8)
        for bits, size in self._planes:
            plane, start = rows[:, start : start + size], start + size
            fields = np.hstack([plane >> shift & 2**bits - 1 for shift in range(0, 8, bits)])
            numbers = numbers << bits | fields[:, :dim]
        gains = _widened(np.ascontiguousarray(rows[:, 4 : C.REFINEMENT_HEAD]).view("<u2"))
        return self._from_axes(self._levels(numbers)) * gains

    @property
    def _middle(self) -> np.float32:
        return np.float32(2**self.bits - 0.5)

    @property
    def _planes(self) -> list[tuple[int, int]]:
        """Each plane's bits and bytes."""
        return [(b, -(-len(self.axes) * b // 8)) for b in (8, 4, 2, 1) if self.bits & b]

    @functools.cached_property
    def _onto_axes(self) -> Matrix:
        return floats.matrix(np.linalg.inv(self.axes.astype(np.float64)).T.astype(np.float32))

    @functools.cached_property
    def _from_axes(self) -> Matrix:
        return floats.matrix(self.axes.T)

    def _levels(self, numbers: np.ndarray) -> np.ndarray:
        """Returns the grid level that each number stands for, measured from the grid's middle."""
        lowest = np.concatenate([np.zeros((len(numbers), 3), np.uint8), numbers & 1], axis=1)
        flipped = numbers ^ lowest[:, 2:-1] ^ lowest[:, :-3]
        return np.float32(2) * flipped + lowest[:, 1:-2] - self._middle

    def _pack(self, numbers: np.ndarray) -> list[np.ndarray]:
        planes, below = [], self.bits
        for bits, size in self._planes:
            below -= bits
            fields, plane = numbers >> below & 2**bits - 1, np.zeros((len(numbers), size), np.uint8)
            for field, shift in enumerate(range(0, 8, bits)):
                some = fields[:, field * size : (field + 1) * size]
                plane[:, : some.shape[1]] |= some << shift
            planes.append(plane)
        return planes


def _widened(gains: np.ndarray) -> np.ndarray:
    return (gains.astype(np.uint32) << 16).view(np.float32)
