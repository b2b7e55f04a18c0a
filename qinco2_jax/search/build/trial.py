"""Trying ways to rank on the sample: how to calibrate, and how much the network adds."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from qinco2_jax.arrays import is_among, spread
from qinco2_jax.host import parallel
from qinco2_jax.search import sizes
from qinco2_jax.search.build.defaults import nearest_among
from qinco2_jax.search.build.sample import Sample
from qinco2_jax.search.score.block import Numbers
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


class _Estimate(NamedTuple):
    """For one stretch: the costs of the pools, and two terms of `Calibration` for each row."""

    costs: np.ndarray
    errors: np.ndarray
    gaps: np.ndarray


class Trial:
    """Some rows of a sample as queries, each with a pool of the others that might be returned.

    One pass over the rows works out every cost and term that the methods need.
    """

    def __init__(self, decoders: Decoders, metric: Metric, sample: Sample) -> None:
        rows = spread(len(sample.codes), sizes.SAMPLE_VALUES // 4 // decoders.weights.dim)
        rows = np.random.default_rng(0).permutation(rows)
        asking, rest = np.split(rows, [max(1, min(_QUERIES, len(rows) // 5))])
        queries, rest = metric.prepare(sample.vectors[asking]), np.sort(rest)
        if metric.is_product:
            # Queries often come from another model than the items, such as a recommender's users.
            # So some get their columns shuffled, and a calibration that harms those is not chosen.
            unlike = queries[::_UNLIKE_EVERY]
            unlike[:] = np.random.default_rng(0).permuted(unlike, axis=1)
        truth, near = (
            nearest_among(queries, vectors, rest, min(k, len(rest)), metric.name)
            for vectors, k in ((sample.vectors, USUAL_K), (sample.decoded, _POOL))
        )
        self._metric, self._k = metric, truth.shape[1]
        self._pool = np.hstack([near, np.where(is_among(truth, near), -1, truth)])
        self._is_true = is_among(self._pool, truth)
        self._exact, self._by_additive, self._by_model = (self._no_costs() for _ in range(3))
        self._ratios = np.empty(len(rest), np.float32)
        self._estimates = {
            stretch: _Estimate(self._no_costs(), *np.empty((2, len(rest)), np.float32))
            for stretch in _STRETCHES
        }
        self._fill(decoders, queries, sample, rest)

    def network_gain(self) -> float:
        """How much more of the true ten the model's decoder finds than the additive one."""
        return self._recall(self._by_model) - self._recall(self._by_additive)

    def best_calibration(self) -> Calibration:
        """Returns the calibration with the best 10@10, or a simpler one that nearly ties."""
        metric = self._metric
        units = [(metric.as_cost(w),) * 2 for w in _PRODUCT_WEIGHTS] if metric.is_product else []
        choices = itertools.product(_STRETCHES, units or [(1, 0.0)], _ERROR_WEIGHTS)

        def worth(choice: Calibration) -> float:
            has_term = choice.error_weight or choice.length_weight
            price = _BYTE_WORTH * bool(choice.stretch) + _NOISE * bool(has_term)
            return self._recall(self._costs(choice)) - price

        best = max(
            (Calibration(s, unit * share, of_length) for s, (unit, of_length), share in choices),
            key=worth,
        )
        ratio, extra = np.median(self._ratios), np.median(self._extras(best))
        return dataclasses.replace(best, typical_ratio=float(ratio), typical_extra=float(extra))

    def noise(self, calibration: Calibration) -> float:
        """How far off the estimated cost of a near candidate typically is."""
        errors = self._costs(calibration)[:, : self._k] - self._exact[:, : self._k]
        return float(np.median(np.abs(errors - np.median(errors, axis=1, keepdims=True))))

    def handicap(self) -> float:
        """Returns `Refinement.handicap`: how much decoding lowers a query's tenth cost."""
        both = self._exact, self._estimates[0].costs
        true, decoded = (np.sort(costs)[:, self._k - 1] for costs in both)
        return float(np.median(true - decoded))

    def _fill(self, decoders: Decoders, queries: Vectors, sample: Sample, rest: Numbers) -> None:
        """Goes through the rows a few at a time, with the places in the pools that hold them."""
        metric, order = self._metric, np.argsort(self._pool, axis=None)
        pooled = self._pool.ravel()[order]

        def fill(some: slice) -> None:
            own = slice(*np.searchsorted(pooled, [some.start, some.stop]))
            asked, rows = queries[order[own] // self._pool.shape[1]], pooled[own] - some.start
            mean, bases, additive, decoded, originals = sample.take(rest[some]).coded(decoders)
            anchors = mean + bases
            assert originals is not None

            def put(costs: np.ndarray, vectors: Vectors) -> None:
                costs.ravel()[order[own]] = metric.costs(asked, vectors[rows])

            put(self._exact, anchors + originals)
            if decoders.weights.config.has_network:
                put(self._by_additive, metric.scaled(anchors + additive))
                put(self._by_model, metric.scaled(anchors + decoded))
            self._ratios[some] = ratios = Calibration(stretch=1.0).scales(originals, decoded)
            for stretch, estimate in self._estimates.items():
                stretched = ratios[:, None] ** stretch * decoded
                put(estimate.costs, anchors + stretched)
                estimate.errors[some] = squares(originals - stretched)
                estimate.gaps[some] = length_gap(anchors, stretched, originals)

        parallel.by_slices(fill, len(rest), 4 * (len(rest) + len(order)) * queries.shape[1])

    def _no_costs(self) -> np.ndarray:
        return np.full(self._pool.shape, np.inf, np.float32)

    def _extras(self, calibration: Calibration) -> np.ndarray:
        _, errors, gaps = self._estimates[calibration.stretch]
        return calibration.error_weight * errors + calibration.length_weight * gaps

    def _costs(self, calibration: Calibration) -> np.ndarray:
        return self._estimates[calibration.stretch].costs + self._extras(calibration)[self._pool]

    def _recall(self, costs: np.ndarray) -> float:
        best = np.argpartition(costs, self._k - 1, axis=1)[:, : self._k]
        return float(np.take_along_axis(self._is_true, best, axis=1).mean())
