"""What an index chooses when the caller does not: its model, and the effort to encode with."""

import dataclasses
import math
import threading
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.host import batches
from qinco2_jax.host.rows import Changed, Rows, as_rows
from qinco2_jax.search import sizes
from qinco2_jax.search.build import coders
from qinco2_jax.search.score import coarse
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.training import quick
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.tuned import WIDE, choose_network_steps, default_samples

_EFFORTS = (0.02, 0.06, 0.12, 0.25, 0.5, 1.0)
_EFFORT_ROWS = 1024
_DOUBLING_GAIN = 0.05  # the share of the error that twice the build time must take off
_FIXED_MEGAFLOP = 4e6  # for k-means, the tables and the defaults
_TRIAL_MEGAFLOP = 2e5  # about as long as it takes to compile and try the efforts
_ADDITIVE_EFFORT = 0.25  # without a network, its beam of 10 has under 1% more error than one of 39
_KMEANS_ROWS, _KMEANS_CENTROIDS = 2**17, 4096  # the most with which k-means on the host is quick
_TRAINING_FACTOR = 4  # a sample costs about this many greedy encodings


class Training(NamedTuple):
    """The caller's arguments that shape the model."""

    prefer: str
    code_size: int | None
    num_lists: int | None
    config: ModelConfig | None
    train_config: TrainConfig


def choose_config(shape: tuple[int, ...], training: Training, size: int) -> ModelConfig:
    """Returns the model for a sample of this shape, and an index of `size` vectors."""
    (num_rows, dim), (prefer, code_size, num_lists, config, train_config) = shape, training
    limits.check_choice("prefer", prefer, ("size", "speed"))
    if num_lists is None:
        num_lists = (config and config.num_lists) or coarse.choose_num_lists(size, num_rows)
        if prefer == "speed":  # 3 √n to 6 √n lists, unless that many would need a graph
            more = min(coarse.most_lists(2 * size, num_rows), coarse.MIN_HNSW_LISTS // 2)
            num_lists = max(num_lists, more)
    num_lists = limits.check_int("num_lists", num_lists, 1)
    if prefer == "speed":
        if config is not None or train_config != TrainConfig():
            raise InputError(
                'prefer="speed" has its own model, and no training: leave out their settings.'
            )
        usual = min(64 if dim >= WIDE else 32, -(-dim // 2))  # its codes say less for each byte
        return quick.config_for(usual if code_size is None else code_size, num_lists)
    if config is None:  # wide vectors are mostly embeddings, on which a network gains little
        config = (
            ModelConfig.preset("additive", num_steps=32)
            if dim >= WIDE
            else ModelConfig.preset("XS")
        )
    steps = config.num_steps if code_size is None else code_size
    return dataclasses.replace(config, num_steps=steps, num_lists=num_lists)


def needs_no_updates(
    config: ModelConfig, train_config: TrainConfig, shape: tuple[int, ...], size: int
) -> bool:
    """Whether k-means alone makes the model, so that nothing is compiled for training.

    Without a network, updates gain only on vectors that k-means has not seen. On embeddings that
    is up to a point of recall, so an index whose every vector it can see goes without them.
    """
    (num_rows, dim), centroids = shape, max(config.codebook_sizes)
    is_open = train_config == TrainConfig() and dim >= WIDE and size <= num_rows
    is_additive = config.num_network_steps > 0 and not config.has_network
    is_wanted = is_additive and (is_open or train_config == TrainConfig(max_samples=0))
    most = min(_KMEANS_ROWS, sizes.SAMPLE_VALUES // dim)
    return is_wanted and centroids < num_rows <= most and centroids <= _KMEANS_CENTROIDS


def choose_effort(model: Model, vectors: Rows, size: int, stop: threading.Event) -> float:
    """Returns the effort to encode with, raising it while the gain repays the longer build.

    Once `stop` is set, it raises `CancelledError` in place of encoding another batch.
    """
    config, best = model.config, (0.0, 0.0, 0.0)
    # K-means has memorised such a sample, which would hide what a beam gains on later vectors.
    if config.num_network_steps and not config.has_network and size <= _KMEANS_ROWS:
        return _ADDITIVE_EFFORT
    is_brief = size * coders.megaflop(config, model.dim, EncodeOptions()) < _TRIAL_MEGAFLOP
    if is_brief or not config.num_network_steps:  # without a beam, every effort is the same
        return 1.0

    def unless_stopped(batch: np.ndarray, _: np.ndarray) -> np.ndarray:
        if stop.is_set():
            raise CancelledError
        return batch

    rows = vectors.pick_evenly(_EFFORT_ROWS)
    stoppable = Changed(as_rows(rows), unless_stopped)
    for effort in _EFFORTS:
        cost = _megaflop(config, vectors.shape, size, effort)
        codes = batches.encode_dataset(model, stoppable, progress=False, effort=effort)
        error = float(squares(rows - batches.decode_dataset(model, codes, progress=False)).mean())
        if best[0] and error >= best[1] * (1 - _DOUBLING_GAIN) ** math.log2(cost / best[2]):
            break
        best = effort, error, cost
    return best[0]


def _megaflop(config: ModelConfig, shape: tuple[int, ...], size: int, effort: float) -> float:
    """The operations of a whole default build, from a sample of this shape."""
    config, (num_rows, dim) = choose_network_steps(TrainConfig(), config, shape), shape
    greedy, chosen = (coders.megaflop(config, dim, EncodeOptions(effort=e)) for e in (0.02, effort))
    training = default_samples(config, num_rows) * _TRAINING_FACTOR * greedy
    return _FIXED_MEGAFLOP * min(1, size / 100_000) * dim / 384 + training + size * chosen
