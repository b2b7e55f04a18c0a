"""The columns that the lists store after each vector's codes: perhaps a scale, and then norms.

The scan multiplies a row's sum of look-ups by its scale, and adds its norms. Each is stored as the
number of the nearest of 255 levels. Further norm columns refine the first.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from qinco2_jax.search.score.decoders import Decoders
from qinco2_jax.search.score.metric import Metric
from qinco2_jax.search.score.ranking import Calibration, Numbers, Offsets, dots, squares
from qinco2_jax.search.store.lists import Entries

Levels = Float[np.ndarray, "columns 255"]

ZERO_VECTOR = 255  # under cosine, the last column of a zero vector; the levels are those below it


class Coded(NamedTuple):
    """Some vectors, each as an offset from its list's base.

    Attributes:
        mean: The model's.
        bases: Without the mean.
        additive: The additive decoder's offsets.
        decoded: The model's own.
        originals: The vectors', if they are known.
    """

    mean: Float[np.ndarray, " dim"]
    bases: Offsets
    additive: Offsets
    decoded: Offsets
    originals: Offsets | None = None

    @classmethod
    def of(
        cls,
        decoders: Decoders,
        lists: np.ndarray,
        codes: Entries,
        decoded: Offsets | None,
        originals: Offsets | None,
    ) -> "Coded":
        """From whole vectors. Without `decoded`, the additive decoder stands for the model."""
        bases, additive = decoders.bases[lists], decoders.offsets(codes)
        anchors = bases + decoders.mean
        better = additive if decoded is None else decoded - anchors
        known = None if originals is None else originals - anchors
        return cls(decoders.mean, bases, additive, better, known)


@dataclasses.dataclass(frozen=True)
class Formula:
    """What the scale and the norm of a vector are.

    Attributes:
        metric: The index's.
        calibration: That of a calibrated ranking, or None to rank by the decoded vectors.
    """

    metric: Metric
    calibration: Calibration | None

    def scales(self, coded: Coded) -> Numbers | None:
        """The stretch of each vector or, for the cosine of a decoded one, 1 over its length."""
        if self.calibration is None and self.metric.ignores_length:
            lengths = np.sqrt(squares(coded.mean + coded.bases + coded.additive))
            return self.metric.length / np.maximum(lengths, 1e-3 * self.metric.length)
        if self.calibration is None or not self.calibration.stretch:
            return None
        if coded.originals is None:
            return self.calibration.scales(
                coded.decoded, coded.additive, self.calibration.typical_ratio
            )
        return self.calibration.scales(coded.originals, coded.additive)

    def norms(self, coded: Coded, scales: Numbers) -> Numbers:
        """All of a vector's cost that does not depend on the query, given its stored scale."""
        norms = self._length_terms(coded.bases, scales[:, None] * coded.additive)
        if self.calibration is None:
            return norms
        anchors = coded.mean + coded.bases
        stretched, change = self.calibration.refined(anchors, coded.additive, scales, coded.decoded)
        if coded.originals is None:
            return norms + self.calibration.typical_extra - change
        return norms + self.calibration.extras(anchors, stretched, coded.originals) - change

    def estimates(self, coded: Coded, scales: Numbers, norms: Numbers) -> tuple[Offsets, Numbers]:
        """Whole vectors by `coded.decoded`, and what to add to their costs. JAX runs it too."""
        assert self.calibration is not None
        anchors = coded.mean + coded.bases
        stretched, change = self.calibration.refined(anchors, coded.additive, scales, coded.decoded)
        extras = norms - self._length_terms(coded.bases, scales[:, None] * coded.additive) + change
        return anchors + stretched, extras if self.metric.is_product else extras.clip(0)

    def _length_terms(self, bases: Offsets, offsets: Offsets) -> Any:
        """|base + offset|² - |base|², whose range is narrow even when the lists lie far apart."""
        return dots(offsets, offsets + 2 * bases) * (not self.metric.is_product)


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """A formula, and the increasing levels of the columns that store its values."""

    formula: Formula
    scales: Levels
    norms: Levels

    def __len__(self) -> int:
        return len(self.scales) + len(self.norms)

    @property
    def scans_by_cosine(self) -> bool:
        """Whether the scale is 1 over the length. Older cosine indexes scan by L2."""
        return self.formula.calibration is None and bool(len(self.scales))

    def encode(self, coded: Coded) -> Entries:
        """The columns of these vectors."""
        columns, scales = [], np.ones(len(coded.bases), np.float32)
        for levels in self.scales:
            columns.append(nearest_level(levels, self.formula.scales(coded)))
            scales = levels[columns[-1]]
        norms = self.formula.norms(coded, scales) if len(self.norms) else None
        for levels in self.norms:
            columns.append(nearest_level(levels, norms))
            norms = norms - levels[columns[-1]]
        return np.array(columns, np.uint8).reshape(-1, len(scales)).T

    def decode(self, entries: Entries) -> tuple[Numbers, Numbers]:
        """The scale and the norm of whole entries."""
        columns = np.minimum(entries[:, entries.shape[1] - len(self) :], ZERO_VECTOR - 1).T
        scales, norms = np.ones(len(entries), np.float32), np.zeros(len(entries), np.float32)
        for levels, column in zip(self.scales, columns, strict=False):
            scales = levels[column]
        for levels, column in zip(self.norms, columns[len(self.scales) :], strict=True):
            norms += levels[column]
        return scales, norms


def nearest_level(levels: np.ndarray, values: Any) -> np.ndarray:
    """Each value's code among increasing levels."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)
