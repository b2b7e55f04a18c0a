"""What the lists store after each vector's codes: a scale and a norm.

The scan multiplies a row's sum of look-ups by its scale, and adds its norm. Usually each is a
column with the number of the nearest of 255 levels, and further norm columns refine the first.
A row that the levels cannot describe gets a *word* instead (see `words.py`).
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qinco2_jax.search.native.header import C
from qinco2_jax.search.native.library import Form
from qinco2_jax.search.score import words as words_lib
from qinco2_jax.search.score.block import Block, Entries
from qinco2_jax.search.score.decoders import Decoders
from qinco2_jax.search.score.metric import Metric
from qinco2_jax.search.score.ranking import (
    Calibration,
    Offsets,
    Values,
    dots,
    length_ratios,
    squares,
)

Levels: TypeAlias = np.ndarray  # (columns, 255), increasing

NO_LEVELS = np.empty((0, C.ZERO_VECTOR), np.float32)

# The calibrated ranking makes a refined row's cost exact for a query that lies this share of the
# way from the row's base to its vector, which is about where the queries that find it lie.
_LIKELY_QUERY = 0.45
_LEAST_COSINE = 0.25  # a decoding that is further off says little of its vector's direction


class Coded(NamedTuple):
    """Some vectors, each as an offset from its list's base.

    Attributes:
        mean: The model's mean.
        bases: The base of each vector's list, without the mean.
        additive: The additive decoder's offsets.
        decoded: The offsets as the model itself decodes them.
        originals: The offsets of the uncompressed vectors, if those are known.
    """

    mean: np.ndarray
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
        """Turns whole vectors into offsets. `decoded` defaults to the additive decoding."""
        bases, additive = decoders.bases.take(lists, axis=0), decoders.offsets(codes)
        if decoded is None and originals is None:
            return cls(decoders.mean, bases, additive, additive)
        anchors = bases + decoders.mean
        better = additive if decoded is None else decoded - anchors
        known = None if originals is None else originals - anchors
        return cls(decoders.mean, bases, additive, better, known)

    def take(self, rows: np.ndarray) -> "Coded":
        """Returns only the vectors in these rows."""
        return Coded(self.mean, *(None if a is None else a[rows] for a in self[1:]))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Formula:
    """What the scale and the norm of a vector are, and how the scan uses them.

    Attributes:
        metric: The index's metric.
        calibration: The constants of the calibrated ranking, or None for the decoded ranking.
        form: How the scan computes a cost.
        spread_weight: How much a centroid is penalised for being short. See `_Cosine`.
        reach: The distance from the mean beyond which a list is *far*, if any is. A norm usually
            includes the product of the row's offset and its list's base, so that one table serves
            all lists. For a far list that product would drown the rest in a word's few bits. So
            its norms leave it out, and the scan makes a table for that list alone.
    """

    metric: Metric
    calibration: Calibration | None
    form: Form
    spread_weight: float
    reach: float | None = None

    @classmethod
    def of(cls, metric: Metric, calibration: Calibration | None) -> "Formula":
        """Returns the formula that a newly built index uses."""
        form = metric.decoded_form if calibration is None else metric.form
        return cls(metric, calibration, form, metric.spread_weight)

    @property
    def has_norms(self) -> bool:
        """Whether any vector's norm can differ from 0."""
        return self.calibration is not None or self.form == Form.DISTANCE

    def scales(self, coded: Coded) -> Values | None:
        """Returns each vector's stretch (or inverse length, for `COSINE`), or None if unused."""
        if self.form == Form.COSINE:
            return self.inverse_lengths(coded.mean + coded.bases + coded.additive)
        if self.calibration is None or not self.calibration.stretch:
            return None
        if coded.originals is None:
            ratio = self.calibration.typical_ratio
            return self.calibration.scales(coded.decoded, coded.additive, ratio)
        return self.calibration.scales(coded.originals, coded.additive)

    def inverse_lengths(self, vectors: np.ndarray) -> Values:
        """The factors that give these vectors the metric's length."""
        return self.metric.length / np.maximum(np.sqrt(squares(vectors)), 1e-3 * self.metric.length)

    def norms(self, coded: Coded, scales: Values) -> Values:
        """Returns each vector's norm: the part of its cost that does not depend on the query."""
        norms = self.length_terms(coded, scales) * self.has_norms
        if self.calibration is None:
            return norms
        if coded.originals is None and coded.decoded is coded.additive:
            return norms + self.calibration.typical_extra
        anchors = coded.mean + coded.bases
        stretched, change = self.calibration.refined(anchors, coded.additive, scales, coded.decoded)
        if coded.originals is None:
            return norms + self.calibration.typical_extra - change
        return norms + self.calibration.extras(anchors, stretched, coded.originals) - change

    def estimates(
        self, coded: Coded, scales: Values, norms: Values, has_word: Values
    ) -> tuple[Offsets, Values]:
        """Returns the calibrated vectors, and what to add to their costs. It also runs in JAX."""
        assert self.calibration is not None
        anchors = coded.mean + coded.bases
        stretched, change = self.calibration.refined(anchors, coded.additive, scales, coded.decoded)
        stored = norms - self.length_terms(coded, scales)
        if self.metric.is_product:
            return anchors + stretched, stored + change
        # A squared error cannot be negative. Only a misfit stores less, for its longer scale.
        return anchors + stretched, (stored + change).clip(stored * has_word * (stored < 0))

    def refined_terms(self, coded: Coded, offsets: Offsets) -> Values:
        """Returns the term that replaces the norm when refinement codes give finer `offsets`."""
        if self.form == Form.COSINE:  # in this form, the term replaces the scale
            return self.inverse_lengths(coded.mean + coded.bases + offsets)
        metric, terms = self.metric, self.metric.length_terms(coded.bases, offsets)
        if self.calibration is None or coded.originals is None:
            return terms
        likely = _LIKELY_QUERY * coded.originals
        if self.form == Form.PRODUCT:  # in this form, a query is a whole vector, of length 1
            likely = metric.prepare(coded.mean + coded.bases + likely)
        return terms + metric.costs(likely, coded.originals) - metric.costs(likely, offsets)

    def length_terms(self, coded: Coded, scales: Values) -> Any:
        """The part of the norms that the scaled additive decodings explain."""
        bases = coded.bases
        if self.reach is not None:
            bases = bases * ~self.is_far(bases)[:, None]
        return self.metric.length_terms(bases, scales[:, None] * coded.additive)

    def is_far(self, bases: Offsets) -> np.ndarray:
        """Returns which of these bases lie beyond `reach`."""
        if self.reach is None:
            return np.zeros(len(bases), bool)
        return np.einsum("nd,nd->n", bases, bases, dtype=np.float64) > self.reach**2

    def list_biases(self, centroids: np.ndarray, mean: np.ndarray) -> Values:
        """Returns the bias of each centroid: the part of its score that no query changes."""
        own = squares(centroids)
        if self.form == Form.PRODUCT:
            return 0 * own
        whole = own + 2 * np.einsum("nd,d->n", centroids, mean)  # |centroid + mean|², less |mean|²
        return (whole if self.form == Form.COSINE else own) - self.spread_weight * whole


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """A formula, and the levels of the columns that store its values."""

    formula: Formula
    scales: Levels = dataclasses.field(default_factory=lambda: NO_LEVELS)
    norms: Levels = dataclasses.field(default_factory=lambda: NO_LEVELS)

    def __len__(self) -> int:
        return len(self.scales) + len(self.norms)

    def encode(self, coded: Coded) -> tuple[Entries, np.ndarray]:
        """Returns the vectors' columns, and a mask of those outside the levels' range."""
        columns, scales = [], np.ones(len(coded.bases), np.float32)
        is_outside = np.zeros(len(scales), bool)
        for levels in self.scales:
            columns.append(nearest_level(levels, wanted := self.formula.scales(coded)))
            scales = levels[columns[-1]]
            is_outside |= np.abs(wanted - scales) > self._widest_gaps[0]
        if len(self.norms):
            norms = self.formula.norms(coded, scales)
            for levels in self.norms:
                columns.append(nearest_level(levels, norms))
                norms = norms - levels[columns[-1]]
            is_outside |= np.abs(norms) > self._widest_gaps[-1]
        return np.array(columns, np.uint8).reshape(-1, len(scales)).T, is_outside

    def words(self, coded: Coded, is_misfit: np.ndarray, is_zero: np.ndarray) -> np.ndarray:
        """Returns each vector's word, which packs its scale, its norm and the zero flag.

        A calibration does not hold for a vector whose error is far above the sample's. Such a
        *misfit* is taken to lie in its code's direction from its base, with its true length. Its
        scale makes its cost exact for any query on the line from that base through the vector.
        """
        formula, wanted = self.formula, self.formula.scales(coded)
        wanted = np.ones(len(is_zero), np.float32) if wanted is None else wanted
        is_misfit = is_misfit & (formula.calibration is not None)
        if is_misfit.any():
            wanted = np.where(is_misfit, _exact_scales(coded), wanted)
        zero_scale, zero_norm = self._of_zero_vector()
        words = words_lib.of_scales(np.where(is_zero, zero_scale, wanted))
        norms = formula.norms(coded, scales := words_lib.scales(words))
        if is_misfit.any():
            true, scaled = (
                formula.metric.length_terms(0, offsets)
                for offsets in (coded.originals, scales[:, None] * coded.additive)
            )
            norms = np.where(is_misfit, formula.length_terms(coded, scales) + true - scaled, norms)
        if formula.form == Form.COSINE:  # the norm undoes the scale's rounding, for a near query
            norms = 2 * formula.metric.length**2 * (scales / wanted - 1)
        norms = np.where(is_zero, zero_norm, norms)
        return words | words_lib.of_norms(norms) | is_zero * np.uint32(C.MARK)

    def decode(self, block: Block) -> tuple[Values, Values, Values]:
        """The scale and the norm of each row, and whether they come from its word."""
        stored = block.entries[:, block.entries.shape[1] - len(self) :]
        columns = np.minimum(stored, C.ZERO_VECTOR - 1).T
        scales, norms = np.ones(len(stored), np.float32), np.zeros(len(stored), np.float32)
        for levels, column in zip(self.scales, columns, strict=False):
            scales = levels[column]
        for levels, column in zip(self.norms, columns[len(self.scales) :], strict=True):
            norms += levels[column]
        return (
            np.where(block.words, words_lib.scales(block.words), scales),
            np.where(block.words, words_lib.norms(block.words), norms),
            block.words != 0,
        )

    def is_zero(self, block: Block) -> np.ndarray:
        """Which rows are marked as zero vectors."""
        can_be_marked = bool(len(self) and self.formula.metric.common_length)
        is_marked = (block.entries[:, -1] == C.ZERO_VECTOR) & can_be_marked
        has_mark = (block.words & C.MARK > 0) & bool(self.formula.metric.common_length)
        return np.where(block.words, has_mark, is_marked)

    def scan_levels(self) -> np.ndarray:
        """Returns the scan's table from a byte to its value: a row of scales, then the norms."""
        levels = np.zeros((1 + max(1, len(self.norms)), C.LEVELS), np.float32)
        levels[0] = np.append(self.scales, 1.0) if len(self.scales) else 1
        levels[1 : 1 + len(self.norms), : C.ZERO_VECTOR] = self.norms
        if self.formula.metric.common_length:
            levels[0, C.ZERO_VECTOR], levels[-1, C.ZERO_VECTOR] = self._of_zero_vector()
        return levels

    @functools.cached_property
    def _widest_gaps(self) -> list[float]:
        """The widest gap between each column's levels. A larger rounding is out of their range."""
        return [np.diff(c).max() + 1e-5 * np.abs(c).max() for c in (*self.scales, *self.norms)]

    def _of_zero_vector(self) -> tuple[float, float]:
        """The scale and the norm that give a zero vector about the cost of a cosine of 0.

        That cost is twice the squared length. Under `COSINE` the scan adds it to a scaled product.
        Otherwise the distance from a query to the origin gives one half of it.
        """
        return (0, 0) if self.formula.form == Form.COSINE else (1, self.formula.metric.length**2)


def _exact_scales(coded: Coded) -> Values:
    """The scales that give each decoding's product with its vector the value of that vector's."""
    true, additive = coded.originals, coded.additive
    ratios = length_ratios(true, additive)
    cosines = ratios * dots(true, additive) / squares(true).clip(1e-37)
    return ratios / cosines.clip(_LEAST_COSINE, 1)


def nearest_level(levels: np.ndarray, values: Any) -> np.ndarray:
    """Returns the position of the level nearest to each value. `levels` must be increasing."""
    return ((levels[1:] + levels[:-1]) / 2).searchsorted(values)
