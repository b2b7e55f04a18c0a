"""The parts of an empty index, from a model or from a sample to train one on."""

import dataclasses

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.errors import InputError
from qinco2_jax.host import metrics, parallel
from qinco2_jax.host.rows import Rows
from qinco2_jax.search import coarse, fitting
from qinco2_jax.search.lists import Lists, Segment
from qinco2_jax.search.settings import Settings
from qinco2_jax.search.tables import Tables, entry_dtype
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.run import train

# Of a time budget. The rest is for product codes, the decoders and compiling.
_TRAINING_SHARE = 0.7

Parts = tuple[Tables, Lists, Settings]


def train_parts(
    sample: Rows,
    config: ModelConfig,
    train_config: TrainConfig | None,
    workdir: PathLike | None,
    metric: str | None,
    size: int,
    pairwise: bool | None,
    progress: bool,
) -> Parts:
    """For `Index.train`, and an index of `size` vectors."""
    seconds = None
    if isinstance(train_config, TrainConfig) and (seconds := train_config.max_seconds):
        train_config = dataclasses.replace(train_config, max_seconds=_TRAINING_SHARE * seconds)
    model = train(sample, config, train_config, workdir, metric=metric, progress=progress)
    return fit_parts(model, sample, metric, size, pairwise, None, progress, seconds)


def fit_parts(
    model: Model,
    sample: Rows,
    metric: str | None,
    size: int,
    pairwise: bool | None,
    num_lists: int | None,
    progress: bool,
    max_seconds: float | None = None,
) -> Parts:
    """For `Index.from_model`, and an index of `size` vectors."""
    metric, own = metrics.choose_metric(metric, sample, model), model.config.num_lists
    model = metrics.under_metric(model, metric)
    if own and num_lists not in (None, own):
        raise InputError(f"This model has {own:,} lists of its own: leave out num_lists.")
    if num_lists is None:
        num_lists = own or coarse.choose_num_lists(size, len(sample))
    limits.check_int("num_lists", num_lists, 1, limits.MAX_LISTS)
    parallel.check_not_forked()
    pair_bytes, model = fitting.pairwise_bytes(model, size, pairwise), jax.device_put(model)
    tables, settings = fitting.fit(
        model, sample, metric, num_lists, pair_bytes, progress, max_seconds
    )
    entries = np.empty((0, tables.entry_width), entry_dtype(model))
    empty = Segment(np.zeros(num_lists + 1, np.int64), np.empty(0, np.int64), entries)
    return tables, Lists((empty,)), settings
