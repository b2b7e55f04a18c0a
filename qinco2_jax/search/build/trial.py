"""Trying ways to rank on the sample: how to calibrate, and how much the network adds."""

import dataclasses
import itertools

import numpy as np

from qinco2_jax.evaluation import exact
from qinco2_jax.host.rows import as_rows
from qinco2_jax.search import sizes
from qinco2_jax.search.build.sample import Sample
from qinco2_jax.search.score.decoders import Decoders
from qinco2_jax.search.score.metric import Metric, Vectors
from qinco2_jax.search.score.ranking import Calibration, length_gap, squares
from qinco2_jax.search.store.settings import USUAL_K

_QUERIES, _POOL = 1500, 96
_UNLIKE_EVERY = 4
_STRETCHES = (0.0, 0.5, 1.0, 1.5)
_ERROR_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
_PRODUCT_WEIGHTS = (0.0, 0.5, 1.0)  # with 1, a product ranks vectors of one length as distances do
# The gain in 10@10 that a stretch must bring to earn its byte, and that an added term must bring.
_BYTE_WORTH, _NOISE = 0.005, 0.001


class Trial:
    """Some rows of a sample as queries, each with a pool of the others that might be returned."""

    def __init__(self, decoders: Decoders, metric: Metric, sample: Sample) -> None:
        sample = sample.at_most(sizes.SAMPLE_VALUES // 4 // decoders.weights.dim)
        order = np.random.default_rng(0).permutation(len(sample.codes))
        asking, rest = np.split(order, [max(1, min(_QUERIES, len(order) // 5))])
        self._metric, self._queries = metric, metric.prepare(sample.vectors[asking])
        if metric.is_product:
            # Queries often come from another model than the items, such as a recommender's users.
            # So some get their columns shuffled, and a calibration that harms those is not chosen.
            unlike = self._queries[::_UNLIKE_EVERY]
            unlike[:] = np.random.default_rng(0).permuted(unlike, axis=1)
        sample = sample.take(np.sort(rest))
        self._k = min(USUAL_K, len(rest))
        truth, near = (
            exact.nearest(self._queries, as_rows(rows).blocks(), min(k, len(rest)), metric.name)
            for rows, k in ((sample.vectors, USUAL_K), (sample.decoded, _POOL))
        )
        is_twice = (truth[:, :, None] == near[:, None]).any(axis=2)
        self._pool = np.hstack([near, np.where(is_twice, -1, truth)])
        self._is_true = (self._pool[:, :, None] == truth[:, None]).any(axis=2)
        mean, bases, self._additive, self._decoded, originals = sample.coded(decoders)
        assert originals is not None
        self._anchors, self._originals = mean + bases, originals

    def network_gain(self) -> float:
        """How much more of the true ten the model's decoder finds than the additive one."""
        decoded, additive = (
            self._recall(self._costs(self._metric.scaled(self._anchors + offsets)))
            for offsets in (self._decoded, self._additive)
        )
        return decoded - additive

    def best_calibration(self) -> Calibration:
        """Returns the calibration with the best 10@10, or a simpler one that nearly ties."""
        metric, anchors, originals, results = self._metric, self._anchors, self._originals, []
        units = [(metric.as_cost(w),) * 2 for w in _PRODUCT_WEIGHTS] if metric.is_product else []
        for stretch in _STRETCHES:
            stretched = self._stretched(Calibration(stretch))
            costs, errors = self._costs(anchors + stretched), squares(originals - stretched)
            gaps = length_gap(anchors, stretched, originals)
            for (unit, of_length), share in itertools.product(units or [(1, 0.0)], _ERROR_WEIGHTS):
                extras = unit * share * errors + of_length * gaps
                price = _BYTE_WORTH * bool(stretch) + _NOISE * bool(unit * share or of_length)
                choice = Calibration(stretch, unit * share, of_length)
                results.append((self._recall(costs + extras[self._pool]) - price, choice))
        best = max(results, key=lambda result: result[0])[1]
        ratio = np.median(Calibration(stretch=1.0).scales(originals, self._decoded))
        extra = np.median(best.extras(anchors, self._stretched(best), originals))
        return dataclasses.replace(best, typical_ratio=float(ratio), typical_extra=float(extra))

    def noise(self, calibration: Calibration) -> float:
        """How far off the estimated cost of a near candidate typically is."""
        anchors, originals, stretched = self._anchors, self._originals, self._stretched(calibration)
        extras = calibration.extras(anchors, stretched, originals)[self._pool]
        errors = self._costs(anchors + stretched) + extras
        errors = errors[:, : self._k] - self._costs(anchors + originals)[:, : self._k]
        return float(np.median(np.abs(errors - np.median(errors, axis=1, keepdims=True))))

    def handicap(self) -> float:
        """Returns `Refinement.handicap`: how much decoding lowers a query's tenth cost."""
        true, decoded = (
            np.sort(self._costs(self._anchors + offsets))[:, self._k - 1]
            for offsets in (self._originals, self._decoded)
        )
        return float(np.median(true - decoded))

    def _stretched(self, calibration: Calibration) -> Vectors:
        return calibration.scales(self._originals, self._decoded)[:, None] * self._decoded

    def _costs(self, vectors: Vectors) -> np.ndarray:
        return exact.indexed_costs(self._queries, vectors, self._pool, self._metric.is_product)

    def _recall(self, costs: np.ndarray) -> float:
        best = np.argpartition(costs, self._k - 1, axis=1)[:, : self._k]
        return float(np.take_along_axis(self._is_true, best, axis=1).mean())
