"""What `Index.build` chooses when the caller does not: the model, its training and the effort."""

import dataclasses
import math

import jax

from qinco2_jax.codec import flops
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.host import batches
from qinco2_jax.host.rows import Rows
from qinco2_jax.search.score import coarse
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.training import budget
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.recipe import WIDE

_CHECKPOINT_SECONDS = 45.0
_EPOCHS = 5  # each ends with a fit of the product codes, so there are few
_EFFORTS = (0.02, 0.06, 0.12, 0.25, 0.5, 1.0)
_LIKELY_EFFORTS = (0.06, 0.25)  # the range that `choose_effort` mostly ends in
_EFFORT_ROWS = 1024
_DOUBLING_GAIN = 0.05  # the share of the error that twice the build time must take off
_FIXED_MEGAFLOP = 4e6  # for k-means, the tables and the defaults
_TRAINING_FACTOR = 4  # a sample costs about this many greedy encodings


def default_quick_size(dim: int) -> int:
    """The bytes of a code under `prefer="speed"`, whose codes say less for each byte."""
    return min(64 if dim >= WIDE else 32, -(-dim // 2))


def default_quick_lists(size: int, num_rows: int) -> int:
    """Returns 3 √n to 6 √n lists, but no more than usual if that many would need a graph."""
    more = min(coarse.most_lists(2 * size, num_rows), coarse.MIN_HNSW_LISTS // 2)
    return max(more, coarse.choose_num_lists(size, num_rows))


def default_config(dim: int) -> ModelConfig:
    """Returns the default model. Wide vectors, mostly embeddings, get 32 bytes and no network."""
    return ModelConfig.preset("additive", num_steps=32) if dim >= WIDE else ModelConfig.preset("XS")


def with_length(
    train_config: TrainConfig, config: ModelConfig, num_rows: int, has_begun: bool = False
) -> TrainConfig:
    """`train_config`, with a short run and frequent checkpoints if it leaves those open.

    A run that has begun keeps its own length.
    """
    if train_config.checkpoint_seconds == TrainConfig().checkpoint_seconds:
        train_config = dataclasses.replace(train_config, checkpoint_seconds=_CHECKPOINT_SECONDS)
    limits = train_config.max_samples, train_config.max_seconds
    if has_begun or train_config.recipe == "paper" or limits != (None, None):
        return train_config
    samples = default_samples(num_rows)
    epoch_size = train_config.epoch_size or max(samples // _EPOCHS, 32 * config.codebook_size)
    return dataclasses.replace(train_config, max_samples=samples, epoch_size=epoch_size)


def default_samples(num_rows: int) -> int:
    """Training samples: 400,000 for a million vectors, growing as the root of their number."""
    return min(max(round(400 * math.sqrt(num_rows)), 300_000), 6 * num_rows)


def choose_effort(model: Model, vectors: Rows, size: int, samples: int) -> float:
    """Returns the effort to encode with, raising it while the gain repays the longer build."""
    rows, best = vectors.pick_evenly(_EFFORT_ROWS), (0.0, 0.0, 0.0)
    for effort in _EFFORTS:
        cost = megaflop(model.config, model.dim, size, samples, effort)
        codes = batches.encode_dataset(model, rows, progress=False, effort=effort)
        error = float(squares(rows - batches.decode_dataset(model, codes, progress=False)).mean())
        if best[0] and error >= best[1] * (1 - _DOUBLING_GAIN) ** math.log2(cost / best[2]):
            break
        best = effort, error, cost
    return best[0]


def megaflop(config: ModelConfig, dim: int, size: int, samples: int, effort: float) -> float:
    """The operations of a whole build."""
    greedy, chosen = (
        flops.encode_megaflop(config, dim, EncodeOptions(effort=e)) for e in (0.02, effort)
    )
    fixed = _FIXED_MEGAFLOP * min(1, size / 100_000) * dim / 384
    return fixed + samples * _TRAINING_FACTOR * greedy + size * chosen


def likely_seconds(
    config: ModelConfig, dim: int, size: int, samples: int, effort: float | None
) -> list[float]:
    """How long a build will take, from its operations and a moment's test of this machine.

    While the effort is still to be chosen, there is a shorter and a longer time.
    """
    efforts, devices = [effort] if effort else _LIKELY_EFFORTS, jax.local_device_count()
    return [budget.seconds_for(megaflop(config, dim, size, samples, e), devices) for e in efforts]
