"""Refinement codes: a few bits for each dimension of what the scan's decoder leaves of a vector.

What is left is turned by a random rotation, after which every axis has about the same spread, and
is rounded to an even grid. The refined vector is

    mean + base + additive offset + gain * (grid - its middle) @ rotation

A row is a float32 *term*, a bfloat16 gain, and the grid's numbers. The term is all of the cost that
does not depend on the query. The numbers lie in planes of 8, 4, 2 or 1 bits, the highest first.
In a plane of n bytes, field f of byte i is for axis f n + i, so one shift unpacks many at once.
"""

import dataclasses
import functools

import numpy as np

from qinco2_jax.search.native.library import Form, Matrix
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.columns import Coded, Formula
from qinco2_jax.search.score.ranking import Offsets, Values, dots, squares

# The grid's step that leaves the least error of a Gaussian, in standard deviations.
STEPS = {1: 1.596, 2: 0.996, 3: 0.586, 4: 0.335, 8: 0.031}

_HEAD_BYTES = 6
# The calibrated ranking makes a row's cost exact for a query that lies this share of the way from
# the row's base to its vector, which is about where the queries that find it lie.
_LIKELY_QUERY = 0.6


@dataclasses.dataclass(frozen=True, eq=False)
class Refinement:
    """How many bits each dimension gets, and the (dim, dim) rotation."""

    bits: int
    rotation: np.ndarray

    @classmethod
    def random(cls, bits: int, dim: int) -> "Refinement":
        """With a rotation that is the same every time."""
        rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, dim)))[0]
        return cls(bits, floats.rounded(np.ascontiguousarray(rotation, np.float32)))

    @property
    def row_bytes(self) -> int:
        """The size of one vector's codes."""
        return _HEAD_BYTES + sum(size for _, size in self._planes)

    @functools.cached_property
    def turn(self) -> Matrix:
        """Multiplies by the rotation."""
        return floats.matrix(self.rotation)

    def encode(self, formula: Formula, coded: Coded) -> np.ndarray:
        """The rows of these vectors. A code without its vector is refined towards the network's."""
        targets = coded.decoded if coded.originals is None else coded.originals
        turned, top = self.turn(targets - coded.additive), 2**self.bits - 1
        steps = STEPS[self.bits] * np.sqrt(squares(turned) / turned.shape[1]) + np.float32(1e-30)
        numbers = np.rint(turned / steps[:, None] + top / 2).clip(0, top)
        grid = numbers - np.float32(top / 2)
        gains = ((dots(turned, grid) / squares(grid)).view(np.uint32) + 0x8000 >> 16).astype("<u2")
        offsets = coded.additive + self._turn_back(grid) * _widened(gains)[:, None]
        terms = _terms(formula, coded, offsets).astype("<f4")
        head = [column[:, None].view(np.uint8) for column in (terms, gains)]
        return np.hstack([*head, *self._pack(numbers.astype(np.uint8))])

    def decode(self, rows: np.ndarray) -> Offsets:
        """What these rows add to the additive decoder."""
        dim, start = len(self.rotation), _HEAD_BYTES
        numbers = np.zeros((len(rows), dim), np.float32)
        for bits, size in self._planes:
            plane, start = rows[:, start : start + size], start + size
            fields = np.hstack([plane >> shift & 2**bits - 1 for shift in range(0, 8, bits)])
            numbers = numbers * 2**bits + fields[:, :dim]
        gains = _widened(np.ascontiguousarray(rows[:, 4:_HEAD_BYTES]).view("<u2"))
        return self._turn_back(numbers - np.float32((2**self.bits - 1) / 2)) * gains

    @property
    def _planes(self) -> list[tuple[int, int]]:
        """Each plane's bits and bytes."""
        return [(b, -(-len(self.rotation) * b // 8)) for b in (8, 4, 2, 1) if self.bits & b]

    @functools.cached_property
    def _turn_back(self) -> Matrix:
        return floats.matrix(self.rotation.T)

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


def _terms(formula: Formula, coded: Coded, offsets: Offsets) -> Values:
    if formula.form == Form.COSINE:  # there it is a factor
        return formula.inverse_lengths(coded.mean + coded.bases + offsets)
    metric, terms = formula.metric, formula.metric.length_terms(coded.bases, offsets)
    if formula.calibration is None or coded.originals is None:
        return terms
    likely = _LIKELY_QUERY * coded.originals
    if formula.form == Form.PRODUCT:  # there a query is a whole vector, of length 1
        likely = metric.prepare(coded.mean + coded.bases + likely)
    return terms + metric.costs(likely, coded.originals) - metric.costs(likely, offsets)


def _widened(gains: np.ndarray) -> np.ndarray:
    return (gains.astype(np.uint32) << 16).view(np.float32)
