"""The steps from a sample to the parts of an empty index, in order."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.errors import InputError
from qinco2_jax.host import metrics, parallel
from qinco2_jax.host.rows import Rows, spread
from qinco2_jax.search.build import defaults, distilling, fitting
from qinco2_jax.search.build import sample as sample_lib
from qinco2_jax.search.build.trial import Trial
from qinco2_jax.search.score.columns import Formula
from qinco2_jax.search.score.metric import metric_for
from qinco2_jax.search.score.ranking import RANKINGS, squares
from qinco2_jax.search.store import coarse
from qinco2_jax.search.store.lists import Block, Lists, join
from qinco2_jax.search.store.settings import Settings
from qinco2_jax.search.store.tables import Tables
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.run import train

# Of a time budget. The rest is for product codes, the decoders and compiling.
_TRAINING_SHARE = 0.7
_LEAST_NETWORK_GAIN = 0.02  # in shares of the true ten, for a shallow decoder to be worth fitting
_SHORTEST_BUDGET = 300  # seconds, in which it still fits

Parts = tuple[Tables, Lists, Settings]


class Request(NamedTuple):
    """The caller's arguments that shape the tables. `size` is the expected size."""

    metric: str | None
    size: int
    pairwise: bool | None
    ranking: str
    progress: bool

    def check(self) -> None:
        """Refuses a bad value, before any training."""
        limits.check_choice("ranking", self.ranking, RANKINGS)
        limits.check_int("expected_size", self.size, 1)


def train_model(
    sample: Rows,
    config: ModelConfig,
    train_config: TrainConfig | None,
    workdir: PathLike | None,
    request: Request,
) -> Model:
    """Trains within the model's share of a time budget, if there is one."""
    request.check()
    sample_lib.warn_of_two_values(sample)
    if isinstance(train_config, TrainConfig) and (seconds := train_config.max_seconds):
        train_config = dataclasses.replace(train_config, max_seconds=_TRAINING_SHARE * seconds)
    return train(
        sample, config, train_config, workdir, metric=request.metric, progress=request.progress
    )


def fit_parts(
    model: Model,
    vectors: Rows,
    request: Request,
    num_lists: int | None = None,
    max_seconds: float | None = None,
) -> Parts:
    """The sample, the decoders, the ranking, its columns, and then the measured defaults."""
    request.check()
    name, own = metrics.choose_metric(request.metric, vectors, model), model.config.num_lists
    if own and num_lists not in (None, own):
        raise InputError(f"This model has {own:,} lists of its own: leave out num_lists.")
    if num_lists is None:
        num_lists = own or coarse.choose_num_lists(request.size, sample_lib.room(vectors))
    limits.check_int("num_lists", num_lists, 1, limits.MAX_LISTS)
    parallel.check_not_forked()
    model = jax.device_put(metrics.under_metric(model, name))
    is_calibrated, metric = request.ranking == "calibrated", metric_for(name, model)
    pairwise = False if request.pairwise is None and is_calibrated else request.pairwise
    pair_bytes = fitting.pairwise_bytes(model, request.size, pairwise)

    sample = sample_lib.draw(
        model, vectors, name, num_lists, bool(pair_bytes), request.progress, max_seconds
    )
    decoders = fitting.fit_decoders(model, sample, metric, num_lists, pair_bytes)
    sample = sample.take(spread(len(sample.codes), max(defaults.MAX_ROWS, 16 * num_lists)))
    has_time = max_seconds is None or max_seconds >= _SHORTEST_BUDGET
    may_distil = has_time and not pair_bytes and distilling.can_pay(model, len(sample.codes))
    trial = Trial(decoders, metric, sample) if is_calibrated or may_distil else None
    calibration = trial.best_calibration() if trial and is_calibrated else None
    if trial and may_distil and trial.network_gain() >= _LEAST_NETWORK_GAIN:
        decoders = dataclasses.replace(decoders, shallow=distilling.fit(decoders, sample))
    noise = trial.noise(calibration) if trial and calibration else 0.0
    del trial
    tables = Tables(
        decoders, fitting.fit_columns(Formula(metric, calibration), decoders, sample, noise)
    )

    block = join([_entries(tables, part) for part in sample.blocks()])
    some = spread(len(block.lists), 4096)
    errors = squares(
        sample.vectors[some] - tables.approximate(block.lists[some], block.entries[some])
    )
    tables = dataclasses.replace(tables, usual_error=float(np.quantile(errors, 0.99)))
    tables, settings = defaults.measure(tables, sample.vectors, block, request.size)
    return tables, tables.empty_lists(), settings


def _entries(tables: Tables, sample: sample_lib.Sample) -> Block:
    lists, entries = tables.entries(sample.codes, sample.vectors, sample.decoded)
    return Block(lists, np.zeros(len(lists), np.int64), entries)
