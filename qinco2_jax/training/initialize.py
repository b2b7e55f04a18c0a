"""How a run starts: which rows `init` gets, and the paper's noise on its result."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.errors import InputError
from qinco2_jax.learning import kmeans, start
from qinco2_jax.learning.start import codeword_gain
from qinco2_jax.training import data, streamed
from qinco2_jax.training.budget import affordable_rows

_log = logging.getLogger(__name__)

_STREAMED_ROWS_PER_LIST = 32  # when memory holds fewer, every round of k-means reads this many
_MAX_SAMPLE_VALUES = 2**30
_LEAST_ROWS = 8  # for each codeword or list, however short the time budget
_PAPER_NOISE = 0.025
_LISTS, _PAPER = 10, 11  # random streams


def sample_size(config: ModelConfig, dim: int, max_seconds: float | None = None) -> int:
    """How many vectors the initialisation holds in memory."""
    wanted = _wanted_rows(config, dim, max_seconds)
    share = 4 if streamed.is_grouped(config.num_lists) else 1  # a CPU also holds the centroids
    return max(min(wanted, _MAX_SAMPLE_VALUES // share // dim), *config.codebook_sizes)


def rq_from_data(
    config: ModelConfig, split: data.Split, seed: int, max_seconds: float | None = None
) -> Model:
    """Returns `rq_model` of a sample of the training rows.

    If the lists need more rows than memory holds, k-means reads those a block at a time.
    """
    held, blocks = sample_size(config, split.dim, max_seconds), None
    wanted = _wanted_rows(config, split.dim, max_seconds)
    most = max(_STREAMED_ROWS_PER_LIST * config.num_lists, _MAX_SAMPLE_VALUES // split.dim)
    count = min(wanted, most, split.num_train)
    if count > held:
        blocks = functools.partial(split.sample_blocks, count)
        _log.info(
            f"Finding {config.num_lists:,} lists in {count:,} vectors, "
            f"which are read {kmeans.ITERATIONS} times."
        )
    return rq_model(config, split.sample(held), seed, blocks)


def rq_model(
    config: ModelConfig,
    sample: np.ndarray,
    seed: int,
    blocks: Callable[[], Iterable[np.ndarray]] | None = None,
) -> Model:
    """Returns a run's first model, a plain RQ in NumPy arrays. It refuses constant data.

    Every host must call it. `blocks`, if given, yields a larger sample for the lists to learn from.
    """
    check_varies(sample)
    key = jax.random.key(np.uint32(seed))
    if not config.num_lists:
        return jax.device_get(start.init(key, config, sample))
    some = spread(len(sample), start.enough_rows(config))
    mean, scale = jax.device_get(start.normalization(sample[some]))
    sample = (sample - mean) / scale  # under the same name, so that memory holds only one
    more = None if blocks is None else lambda: ((x - mean) / scale for x in blocks())
    rng = np.random.default_rng([seed, _LISTS])
    lists, residuals = streamed.streamed(sample, more, config.num_lists, some, rng, jax.devices())
    params = jax.device_get(start.first_params(key, config, residuals))
    return Model(config, mean, scale, params | {"first_codebook": lists})


def paper_model(rq: Model, seed: int) -> Model:
    """Returns the paper's first model, made from the RQ model `rq`.

    It adds noise to the codebooks, and draws Kaiming weights for every matrix except the
    down-projections.
    """
    rng, config = np.random.default_rng([seed, _PAPER]), rq.config

    def redo(path: Any, leaf: np.ndarray) -> np.ndarray:
        names = [entry.key for entry in path]
        if config.network is not None and len(names) > 2:  # it has its own initialisers
            return leaf
        if names[-1] == "kernel" and not names[-2].startswith("down_"):
            return start.kaiming(rng.random(leaf.shape, np.float32))
        if not names[-1].endswith("codebook") or (config.num_lists and len(names) == 1):
            return leaf
        has_network = names[-1] == "codebook" or (len(names) > 1 and config.preselector_blocks)
        leaf = leaf * (codeword_gain(config, rq.dim) if has_network else 1.0)
        deviation = leaf.std(axis=-2, keepdims=True)
        return leaf + _PAPER_NOISE * deviation * rng.standard_normal(leaf.shape, np.float32)

    return dataclasses.replace(rq, params=jax.tree.map_with_path(redo, rq.params))


def _wanted_rows(config: ModelConfig, dim: int, max_seconds: float | None) -> int:
    for_codebooks = start.ROWS_PER_CODEWORD * max(config.codebook_size, 256)
    wanted = max(for_codebooks, kmeans.ROWS_PER_LIST * config.num_lists)
    sizes = config.codebook_sizes
    flop = 2 * kmeans.ITERATIONS * dim * sum(sizes)
    return affordable_rows(wanted, _LEAST_ROWS * max(sizes), flop, max_seconds)


def check_varies(sample: np.ndarray) -> None:
    """Refuses vectors from which there is nothing to learn."""
    mean = sample.mean(axis=0, dtype=np.float64)
    blocks = np.array_split(sample, len(sample) // 1024 + 1)
    scale = np.sqrt(sum(np.square(block - mean).sum() for block in blocks) / sample.size)
    if scale < 1e-30 or scale < 3e-7 * np.sqrt(np.square(mean).mean()):
        raise InputError(
            "The training vectors are all the same, as far as float32 can tell. "
            "If they share a huge offset, subtract it first."
        )
