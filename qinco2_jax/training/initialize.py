"""The model before the first update: normalisation, RQ codebooks and network weights."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, Params, abstract_model
from qinco2_jax.errors import InputError
from qinco2_jax.host.rows import spread
from qinco2_jax.training import data, kmeans
from qinco2_jax.training.budget import affordable_rows

_log = logging.getLogger(__name__)

_ROWS_PER_CODEWORD = 128
_ROWS_PER_LIST = 64
_STREAMED_ROWS_PER_LIST = 32  # when memory holds fewer, every round of k-means reads this many
_MAX_SAMPLE_VALUES = 2**30
_LEAST_ROWS = 8  # for each of either, however short the time
_MAX_RQ_ROWS = 2**16
_PAPER_NOISE = 0.025
_RQ, _PAPER = 10, 11  # random streams


def sample_size(config: ModelConfig, dim: int, max_seconds: float | None = None) -> int:
    """How many vectors the initialisation holds in memory."""
    wanted = _wanted_rows(config, dim, max_seconds)
    return max(min(wanted, _MAX_SAMPLE_VALUES // dim), *config.codebook_sizes)


def rq_from_data(
    config: ModelConfig, split: data.Split, seed: int, max_seconds: float | None = None
) -> Model:
    """`rq_model` of the training rows. The lists learn from more of them than memory holds."""
    sample = split.sample(sample_size(config, split.dim, max_seconds))
    wanted = _wanted_rows(config, split.dim, max_seconds)
    count = min(wanted, _STREAMED_ROWS_PER_LIST * config.num_lists, split.num_train)
    if count <= len(sample):
        return rq_model(config, sample, seed)
    _log.info(
        f"Finding {config.num_lists:,} lists in {count:,} vectors, "
        f"which are read {kmeans.ITERATIONS} times."
    )
    return rq_model(config, sample, seed, functools.partial(split.sample_blocks, count))


def rq_model(
    config: ModelConfig,
    sample: np.ndarray,
    seed: int,
    blocks: Callable[[], Iterable[np.ndarray]] | None = None,
) -> Model:
    """A model whose network changes nothing yet, so that it codes exactly as RQ does.

    If `blocks` is given, it reads a larger sample, from which the lists learn.
    """
    like, rng = abstract_model(config, sample.shape[1]), np.random.default_rng([seed, _RQ])
    mean, scale = _normalization(sample)
    points, codebooks = jax.device_put((sample - mean) / scale), []
    if config.num_lists:
        if blocks is None:
            centroids, points = kmeans.kmeans(points, config.num_lists, rng)
        else:
            centroids, points = kmeans.streamed(
                points, lambda: ((x - mean) / scale for x in blocks()), config.num_lists, rng
            )
        codebooks.append(np.asarray(centroids))
        # Without a network, updates are cheap and soon make up for a smaller sample.
        enough = max(_MAX_RQ_ROWS * config.has_network, _ROWS_PER_CODEWORD * config.codebook_size)
        if len(points) >= 2 * enough:
            points = points[spread(len(points), enough, seed)]
    codebooks += kmeans.residual_codebooks(points, config.num_steps, config.codebook_size, rng)
    params: Params = {"first_codebook": codebooks[0]}
    if "steps" in like.params:
        params["steps"] = {}
        for prefix in ("", "preselector_"):
            shapes, gain = like.params["steps"].get(f"{prefix}network"), 1.0
            if shapes is not None:
                params["steps"][f"{prefix}network"] = _identity_network(shapes, config, rng)
                gain = codeword_gain(config, like.dim)
            if f"{prefix}codebook" in like.params["steps"]:
                params["steps"][f"{prefix}codebook"] = np.stack(codebooks[1:]) / np.float32(gain)
    return Model(config, mean, scale, params)


def paper_model(rq: Model, seed: int) -> Model:
    """The paper's start: noise on RQ's codebooks, and Kaiming weights but for down-projections."""
    rng, config = np.random.default_rng([seed, _PAPER]), rq.config

    def redo(path: Any, leaf: np.ndarray) -> np.ndarray:
        names = [entry.key for entry in path]
        if names[-1] == "kernel" and not names[-2].startswith("down_"):
            return _kaiming(leaf.shape, rng)
        if not names[-1].endswith("codebook") or (config.num_lists and len(names) == 1):
            return leaf
        has_network = names[-1] == "codebook" or (len(names) > 1 and config.preselector_blocks)
        leaf = leaf * (codeword_gain(config, rq.dim) if has_network else 1.0)
        deviation = leaf.std(axis=-2, keepdims=True)
        return leaf + _PAPER_NOISE * deviation * rng.standard_normal(leaf.shape, np.float32)

    return dataclasses.replace(rq, params=jax.tree.map_with_path(redo, rq.params))


def codeword_gain(config: ModelConfig, dim: int) -> float:
    """f(c) / c for `rq_model`: without projections, c reaches the output by two paths."""
    return 2.0 if config.outer_residual and (config.embed_dim or dim) == dim else 1.0


def _wanted_rows(config: ModelConfig, dim: int, max_seconds: float | None) -> int:
    for_codebooks = _ROWS_PER_CODEWORD * max(config.codebook_size, 256)
    wanted = max(for_codebooks, _ROWS_PER_LIST * config.num_lists)
    sizes = config.codebook_sizes
    flop = 2 * kmeans.ITERATIONS * dim * sum(sizes)
    return affordable_rows(wanted, _LEAST_ROWS * max(sizes), flop, max_seconds)


def _normalization(sample: np.ndarray) -> tuple[Any, Any]:
    """Each feature's mean, and one standard deviation for all."""
    mean = sample.mean(axis=0, dtype=np.float64)
    blocks = np.array_split(sample, len(sample) // 1024 + 1)
    scale = np.sqrt(sum(np.square(block - mean).sum() for block in blocks) / sample.size)
    if scale < 1e-30 or scale < 3e-7 * np.sqrt(np.square(mean).mean()):
        raise InputError(
            "The training vectors are all the same, as far as float32 can tell. "
            "If they share a huge offset, subtract it first."
        )
    return mean.astype(np.float32), np.asarray(scale, np.float32)


def _identity_network(shapes: Params, config: ModelConfig, rng: np.random.Generator) -> Params:
    weights = jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.float32), shapes)
    for name, layer in weights.items():
        if name.startswith("up_") or name == "project_in":
            layer["kernel"] = _kaiming(layer["kernel"].shape, rng)
    if "project_in" in weights and not config.outer_residual:
        # The codeword has no other way to the output.
        weights["project_out"]["kernel"] = np.linalg.pinv(weights["project_in"]["kernel"])
    return weights


def _kaiming(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """PyTorch's default, which is Kaiming uniform with a = √5."""
    return (rng.uniform(-1, 1, shape) / np.sqrt(shape[-2])).astype(np.float32)
