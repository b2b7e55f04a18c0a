"""The model of `prefer="speed"`: lists and 4-bit product codes, with no beam and no gradient."""

import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.arrays import spread
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model
from qinco2_jax.errors import InputError
from qinco2_jax.host import metrics, parallel
from qinco2_jax.host.rows import Rows
from qinco2_jax.learning import product, start
from qinco2_jax.search.native import library
from qinco2_jax.search.score import coarse, floats
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.storage import places
from qinco2_jax.storage.own import models
from qinco2_jax.training import completion, initialize, streamed

_ROWS_PER_LIST = 64
_MAX_VALUES, _PART_ROWS = 2**29, 4096
_ROUNDING_LOSS = 1.01
_PRODUCT_ROWS, _PRODUCT_ROUNDS = 16_384, 12


def choose_num_lists(size: int, num_rows: int) -> int:
    """About 8 √n, since ranking a centroid takes less time here than scanning a row.

    It stops short of the number that needs a graph, for as long as any index would.
    """
    more = min(coarse.choose_num_lists(8 * size, num_rows), coarse.MIN_HNSW_LISTS // 2)
    return max(more, coarse.choose_num_lists(size, num_rows))


def config_for(code_size: int, num_lists: int) -> ModelConfig:
    """Two codes for each byte."""
    steps = 2 * limits.check_int("code_size", code_size, 1, limits.MAX_STEPS // 2)
    sizes = {"num_steps": steps, "network_steps": 0, "codebook_size": 16, "num_lists": num_lists}
    return ModelConfig.preset("additive", **sizes)


def fit(sample: Rows, config: ModelConfig, metric: str, workdir: Path | None) -> Model:
    """k-means, and product codes for what it leaves. The result is kept in `workdir`."""
    abstract_model(config, sample.shape[1])  # refuses one that is too large
    if len(sample) < (needed := max(config.num_lists, 2)):
        raise InputError(
            f"The sample has {len(sample):,} vectors, and at least {needed:,} are needed."
        )
    wanted = max(_ROWS_PER_LIST * config.num_lists, _PRODUCT_ROWS)
    count = max(min(wanted, _MAX_VALUES // sample.shape[1]), config.num_lists)
    rows = metrics.for_metric(sample, metric).pick_evenly(count)
    if workdir is None:
        return _fit(rows, config, metric)
    digest = hashlib.sha256(json.dumps([repr(config), metric]).encode())
    digest.update(rows.data)
    if not places.exists(path := workdir / f"model-{digest.hexdigest()[:16]}.safetensors"):
        models.save(_fit(rows, config, metric), path)
    return models.load(path)


def _labeller(points: np.ndarray) -> streamed.Labeller | None:
    """On a CPU, bytes find the nearest centroids several times as fast, if they are fine enough."""
    if jax.default_backend() != "cpu":
        return None

    def labeller(centroids: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        nearest = functools.partial(
            library.nearest, floats.byte_matrix(centroids), squares(centroids)
        )

        def label(rows: np.ndarray) -> np.ndarray:
            parts = np.array_split(rows, len(rows) // _PART_ROWS + 1)
            return np.concatenate([*parallel.map_ahead(nearest, parts, parallel.num_cores())])

        return label

    asking, others = np.split(points[spread(len(points), _PART_ROWS)], [min(256, len(points) // 2)])
    exact = (2 * asking @ others.T - squares(others)).argmax(axis=1)
    rounded = labeller(others)(asking)
    found, best = (squares(asking - others[rows]).mean() for rows in (rounded, exact))
    return labeller if found <= _ROUNDING_LOSS * best else None


def _fit(rows: np.ndarray, config: ModelConfig, metric: str) -> Model:
    initialize.check_varies(rows[spread(len(rows), _PRODUCT_ROWS)])
    rng, (mean, scale) = np.random.default_rng(0), jax.device_get(start.normalization(rows))
    points = (rows - mean) / scale
    chosen = spread(len(rows), max(_PRODUCT_ROWS, 4 * rows.shape[1]))
    centroids, residuals = streamed.streamed(
        points, None, config.num_lists, chosen, rng, jax.local_devices(), _labeller(points)
    )
    fitted = product.fit(config, residuals, _PRODUCT_ROUNDS, rng)
    params = {"first_codebook": centroids, "product": fitted}
    return completion.with_short_weights(Model(config, mean, scale, params, metric))
