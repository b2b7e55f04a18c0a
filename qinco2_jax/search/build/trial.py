"""Trying ways to rank on the sample: how to calibrate, and how much the network adds."""

import dataclasses
import itertools

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.evaluation import exact
from qinco2_jax.host.rows import as_rows
from qinco2_jax.search import sizes
from qinco2_jax.search.build.sample import Sample
from qinco2_jax.search.score.columns import Coded
from qinco2_jax.search.score.decoders import Decoders
from qinco2_jax.search.score.metric import Metric, Vectors
from qinco2_jax.search.score.ranking import Calibration, length_gap, squares
from qinco2_jax.search.store.settings import USUAL_K

_QUERIES, _POOL = 1500, 96
_UNLIKE_EVERY = 4
_STRETCHES = (0.0, 0.5, 1.0, 1.5)
_ERROR_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
# The gain in 10@10 that a stretch must bring to earn its byte, and that an added term must bring.
_BYTE_WORTH, _NOISE = 0.005, 0.001


class Trial:
    """Some rows of a sample as queries, each with a pool of the others that might be returned."""

    def __init__(self, decoders: Decoders, metric: Metric, sample: Sample) -> None:
        sample = sample.take(
            spread(len(sample.codes), sizes.SAMPLE_VALUES // 4 // decoders.weights.dim)
        )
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
        self._coded = sample.coded(decoders)

    def network_gain(self) -> float:
        """How much more of the true ten the model's decoder finds than the additive one."""
        coded, anchors = self._coded, self._coded.mean + self._coded.bases
        decoded, additive = (
            self._recall(self._costs(self._metric.scaled(anchors + offsets)))
            for offsets in (coded.decoded, coded.additive)
        )
        return decoded - additive

    def best_calibration(self) -> Calibration:
        """Returns the calibration with the best 10@10, or a simpler one that nearly ties."""
        coded, metric = self._coded, self._metric
        assert coded.originals is not None
        anchors, results = coded.mean + coded.bases, []
        for stretch in _STRETCHES:
            scales = Calibration(stretch).scales(coded.originals, coded.decoded)
            stretched = scales[:, None] * coded.decoded
            costs, errors = self._costs(anchors + stretched), squares(coded.originals - stretched)
            gaps = length_gap(anchors, stretched, coded.originals)
            for (share, of_length), weight in itertools.product(
                metric.calibration_weights(), _ERROR_WEIGHTS
            ):
                choice = Calibration(stretch, share * weight, of_length)
                extras = choice.error_weight * errors + choice.length_weight * gaps
                price = _BYTE_WORTH * bool(stretch) + _NOISE * bool(
                    share * weight or choice.length_weight
                )
                results.append((self._recall(costs + extras[self._pool]) - price, choice))
        return _with_typical_values(max(results, key=lambda result: result[0])[1], coded)

    def noise(self, calibration: Calibration) -> float:
        """How far off the estimated cost of a near candidate typically is."""
        coded = self._coded
        assert coded.originals is not None
        anchors = coded.mean + coded.bases
        stretched = calibration.scales(coded.originals, coded.decoded)[:, None] * coded.decoded
        extras = calibration.extras(anchors, stretched, coded.originals)[self._pool]
        estimates, true = (
            self._costs(anchors + y)[:, : self._k] for y in (stretched, coded.originals)
        )
        errors = estimates + extras[:, : self._k] - true
        return float(np.median(np.abs(errors - np.median(errors, axis=1, keepdims=True))))

    def handicap(self) -> float:
        """Returns `Refinement.handicap`: how much decoding lowers a query's tenth cost."""
        coded = self._coded
        assert coded.originals is not None
        true, decoded = (
            np.sort(self._costs(coded.mean + coded.bases + offsets))[:, self._k - 1]
            for offsets in (coded.originals, coded.decoded)
        )
        return float(np.median(true - decoded))

    def _costs(self, vectors: Vectors) -> np.ndarray:
        return exact.indexed_costs(self._queries, vectors, self._pool, self._metric.is_product)

    def _recall(self, costs: np.ndarray) -> float:
        best = np.argpartition(costs, self._k - 1, axis=1)[:, : self._k]
        return float(np.take_along_axis(self._is_true, best, axis=1).mean())


def _with_typical_values(calibration: Calibration, coded: Coded) -> Calibration:
    assert coded.originals is not None
    ratios = Calibration(stretch=1.0).scales(coded.originals, coded.decoded)
    stretched = (ratios**calibration.stretch)[:, None] * coded.decoded
    extras = calibration.extras(coded.mean + coded.bases, stretched, coded.originals)
    typical = {"typical_ratio": np.median(ratios), "typical_extra": np.median(extras)}
    return dataclasses.replace(calibration, **{name: float(v) for name, v in typical.items()})
