"""The model of `prefer="speed"`: lists and 4-bit product codes, with no beam and no gradient."""

import contextlib
import hashlib
from pathlib import Path

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.arrays import spread
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model
from qinco2_jax.errors import Absent, Damaged, InputError
from qinco2_jax.host.rows import Rows
from qinco2_jax.host.strays import for_fitting
from qinco2_jax.learning import kmeans, product, start
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import models
from qinco2_jax.training import initialize, streamed, tuned

_MAX_VALUES = 2**29
_PRODUCT_ROWS, _PRODUCT_ROUNDS = 16_384, 12
_ROUNDING_SHARE = 0.01  # the most that rounding the centroids may add to what the codes must cover


def config_for(code_size: int, num_lists: int) -> ModelConfig:
    """Returns the config of a model with `code_size` bytes, each of which holds two 4-bit codes."""
    steps = 2 * limits.check_int("code_size", code_size, 1, limits.MAX_STEPS // 2)
    fields = {"num_steps": steps, "network_steps": 0, "codebook_size": 16, "num_lists": num_lists}
    return ModelConfig.preset("additive", **fields)


def fit(
    sample: Rows,
    config: ModelConfig,
    metric: str,
    workdir: Path | None,
    faster: streamed.Labeller | None,
) -> Model:
    """Fits the lists by k-means, and product codes to the residuals.

    The model is saved in `workdir`, if there is one, and the same call later loads it from there.
    """
    abstract_model(config, sample.shape[1])  # refuses one that is too large
    product.check_fittable(config, sample.shape[1])
    if len(sample) < (needed := max(config.num_lists, 2)):
        raise InputError(
            f"The sample has {len(sample):,} vectors, and at least {needed:,} are needed."
        )
    wanted = max(kmeans.ROWS_PER_LIST * config.num_lists, _PRODUCT_ROWS)
    count = max(min(wanted, _MAX_VALUES // sample.shape[1]), config.num_lists)
    rows = for_fitting(sample, metric).pick_evenly(count)
    if workdir is None:
        return _fit(rows, config, metric, faster)
    digest = hashlib.sha256(repr((config, metric)).encode())
    digest.update(rows.data)
    path = workdir / f"model-{digest.hexdigest()[:16]}.safetensors"
    with contextlib.suppress(Absent, Damaged):
        return models.load(path)
    atomic.remove(path)
    models.save(_fit(rows, config, metric, faster), path)
    return models.load(path)


def _fit(
    rows: np.ndarray, config: ModelConfig, metric: str, faster: streamed.Labeller | None
) -> Model:
    initialize.check_varies(rows[spread(len(rows), _PRODUCT_ROWS)])
    rng, (mean, scale) = np.random.default_rng(0), jax.device_get(start.normalization(rows))
    points = (rows - mean) / scale
    chosen = spread(len(rows), max(_PRODUCT_ROWS, 4 * rows.shape[1]))
    centroids, residuals = streamed.streamed(
        points, None, config.num_lists, chosen, rng, jax.local_devices(), faster
    )
    fitted = product.fit(config, residuals, _PRODUCT_ROUNDS, rng)
    params = {"first_codebook": centroids, "product": fitted}
    model = Model(config, mean, scale, params, metric)
    short = tuned.with_short_weights(model)
    # Where tight clusters lie far apart, rounding would move the centroids out of them.
    moved = np.square(short.params["first_codebook"] - centroids).mean()
    return short if moved <= _ROUNDING_SHARE * np.square(residuals).mean() else model
