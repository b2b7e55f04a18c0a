"""The model of `prefer="speed"`: lists and 4-bit product codes, with no beam and no gradient."""

import hashlib
import json
from pathlib import Path

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model
from qinco2_jax.errors import InputError
from qinco2_jax.host import metrics
from qinco2_jax.host.rows import Rows, spread
from qinco2_jax.storage import places
from qinco2_jax.storage.own import models
from qinco2_jax.training import completion, initialize, kmeans, product, start

_ROWS_PER_LIST = 64
_MAX_VALUES = 2**29
_PRODUCT_ROWS, _PRODUCT_ROUNDS = 16_384, 12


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


def _fit(rows: np.ndarray, config: ModelConfig, metric: str) -> Model:
    initialize.check_varies(rows[spread(len(rows), _PRODUCT_ROWS)])
    rng, (mean, scale) = np.random.default_rng(0), jax.device_get(start.normalization(rows))
    centroids, residuals = kmeans.kmeans(
        jax.device_put((rows - mean) / scale), config.num_lists, rng
    )
    some = np.asarray(residuals)[spread(len(rows), max(_PRODUCT_ROWS, 4 * rows.shape[1]))]
    params = {"first_codebook": np.asarray(centroids)}
    fitted = {"product": product.fit(config, some, _PRODUCT_ROUNDS, rng)}
    return completion.with_short_weights(Model(config, mean, scale, params | fitted, metric))
