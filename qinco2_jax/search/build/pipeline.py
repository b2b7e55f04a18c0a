"""The steps from a sample to the parts of an empty index, in order."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from qinco2_jax import hardware, limits
from qinco2_jax.codec import modes
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.decoders import distilling
from qinco2_jax.errors import InputError
from qinco2_jax.host import inspection, metrics
from qinco2_jax.host.rows import Rows
from qinco2_jax.host.strays import for_fitting
from qinco2_jax.host.weights import Weights
from qinco2_jax.search.build import defaults, fitting, recipe
from qinco2_jax.search.build import sample as sample_lib
from qinco2_jax.search.build.trial import Trial
from qinco2_jax.search.native import library
from qinco2_jax.search.score import coarse
from qinco2_jax.search.score.columns import Columns, Formula
from qinco2_jax.search.score.decoders import own_centroids
from qinco2_jax.search.score.metric import metric_for
from qinco2_jax.search.score.ranking import RANKINGS, squares
from qinco2_jax.search.score.refinement import STEPS, Refinement
from qinco2_jax.search.store.index_file import Parts
from qinco2_jax.search.store.settings import Settings
from qinco2_jax.search.store.tables import Tables, is_for_blocks

_LEAST_NETWORK_GAIN = 0.02  # the network's gain in 10@10 that makes a shallow decoder worth fitting
_SHORTEST_BUDGET = 300  # seconds: under a shorter time budget, no shallow decoder is fitted


class Request(NamedTuple):
    """The caller's arguments that shape the tables. `size` is the expected size."""

    metric: str
    size: int
    pairwise: bool | None
    ranking: str
    progress: bool
    refine_bits: int
    effort: float | None

    def checked(self, sample: Rows) -> "Request":
        """Returns a copy with plain Python numbers. It refuses a bad value before any training."""
        library.load()
        limits.check_choice("ranking", self.ranking, RANKINGS)
        if (bits := limits.check_int("refine_bits", self.refine_bits, 0)) not in (0, *STEPS):
            choices = ", ".join(map(str, STEPS))
            raise InputError(f"refine_bits must be one of 0, {choices}, not {bits}.")
        if bits:
            limits.check_int(
                "With refine_bits, the dimension", sample.shape[1], 1, limits.MAX_ROTATED_DIM
            )
        if bits and self.pairwise:
            raise InputError("refine_bits takes the place of the pairwise decoder: leave out one.")
        effort = EncodeOptions(effort=self.effort).effort
        inspection.inspect(sample, self.metric)
        return self._replace(
            effort=effort,
            size=limits.check_int("expected_size", self.size, 1),
            pairwise=None if self.pairwise is None else bool(self.pairwise),
            refine_bits=bits,
        )


@modes.usual()
def fit_parts(
    model: Model,
    vectors: Rows,
    request: Request,
    num_lists: int | None = None,
    max_seconds: float | None = None,
) -> Parts:
    """Fits an empty index to `vectors`: its decoders, ranking, columns and default settings."""
    name, own = request.metric, model.config.num_lists
    if own and num_lists not in (None, own):
        raise InputError(f"This model has {own:,} lists of its own: leave out num_lists.")
    if num_lists is None:
        num_lists = own or min(
            coarse.choose_num_lists(request.size, len(vectors)),
            coarse.most_lists(request.size, sample_lib.room(vectors)),
        )
    num_lists = limits.check_int("num_lists", num_lists, 1, limits.MAX_LISTS)
    weights = Weights.of(metrics.under_metric(model, name))
    model, metric = weights.model, metric_for(name, weights)
    is_calibrated, is_refined = request.ranking == "calibrated", bool(request.refine_bits)
    pairwise = bool(request.pairwise) if is_calibrated or is_refined else request.pairwise
    pair_bytes = fitting.pairwise_bytes(model, request.size, pairwise)

    vectors = for_fitting(vectors, name, model)
    lists = coarse.Coarse.build(own_centroids(weights), metric.is_product) if own else None
    sample = sample_lib.draw(
        weights, lists, vectors, num_lists, bool(pair_bytes), request.progress, max_seconds
    )
    with _effort(model, vectors, request) as effort:
        decoders = fitting.fit_decoders(weights, lists, sample, metric, num_lists, pair_bytes)
        sample = sample.at_most(max(defaults.MAX_ROWS, 16 * num_lists))
        has_time = max_seconds is None or max_seconds >= _SHORTEST_BUDGET
        may_distil = has_time and not (pair_bytes or is_refined)
        may_distil = may_distil and distilling.can_pay(model, len(sample.codes))
        trial = Trial(decoders, metric, sample) if is_calibrated or may_distil else None
        calibration = trial.best_calibration() if trial and is_calibrated else None
        if trial and may_distil and trial.network_gain() >= _LEAST_NETWORK_GAIN:
            shallow = fitting.fit_shallow(decoders, sample.at_most(defaults.MAX_ROWS))
            decoders = dataclasses.replace(decoders, shallow=shallow)
        noise = trial.noise(calibration) if trial and calibration else 0.0
        handicap = trial.handicap() if trial and calibration and is_refined else 0.0
        some = sample.at_most(4096 * (1 + 3 * is_refined))
        formula, in_blocks = Formula.of(metric, calibration), is_for_blocks(model.config)
        formula = fitting.with_reach(formula, decoders, some) if in_blocks else formula
        may_round = in_blocks and formula.reach is None
        columns, finer = Columns(formula), None
        if not in_blocks:
            columns = fitting.fit_columns(formula, decoders, sample, noise)
        if is_refined:
            finer = Refinement.fit(request.refine_bits, some.coded(decoders), handicap)
        rounds = may_round and fitting.can_round_centroids(decoders, some)
        tables = Tables(decoders, columns, finer, rounds_centroids=rounds)
        errors = squares(some.vectors - tables.approximate(some.rows(tables)))
        tables = dataclasses.replace(tables, usual_error=float(np.quantile(errors, 0.99)))
        tables, measured = defaults.measure(
            tables, sample.vectors, sample.rows(tables), request.size
        )
        tables = dataclasses.replace(tables, effort=effort.result())
    return tables, tables.empty_lists(), Settings(measured)


@contextlib.contextmanager
def _effort(model: Model, vectors: Rows, request: Request) -> Iterator[Future[float]]:
    """Chooses the effort beside the other stages, since that is mostly compiling on one core."""
    chip, stop = hardware.chip(), threading.Event()

    @modes.usual()
    def choose() -> float:
        with hardware.targeting(chip):
            return request.effort or recipe.choose_effort(model, vectors, request.size, stop)

    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(choose)
        finally:
            stop.set()  # after an error or Ctrl-C, the pool would otherwise wait for every effort
