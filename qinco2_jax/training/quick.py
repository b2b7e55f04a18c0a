"""The model of `prefer="speed"`: lists and 4-bit product codes, with no beam and no gradient."""

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.arrays import spread
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model
from qinco2_jax.errors import Absent, Damaged, InputError
from qinco2_jax.host import parallel
from qinco2_jax.host.rows import Rows
from qinco2_jax.host.strays import for_fitting
from qinco2_jax.learning import kmeans, product
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import models
from qinco2_jax.training import initialize, streamed

_MAX_VALUES = 2**29
_PRODUCT_ROWS, _PRODUCT_ROUNDS = 16_384, 12
_ROUNDING_SHARE = 0.002  # the most that rounding a codebook to 16 bits may add to the error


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
    faster: streamed.FinderOf | None,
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


def normalize(rows: np.ndarray) -> tuple[Any, Any, np.ndarray]:
    """Returns a model's mean and scale, and the rows in those units. It refuses constant rows."""
    initialize.check_varies(rows[spread(len(rows), _PRODUCT_ROWS)])
    on_every_core = functools.partial(parallel.by_slices, count=len(rows), values=rows.size)
    total = np.sum(on_every_core(lambda some: rows[some].sum(axis=0, dtype=np.float64)), axis=0)
    mean, points = (total / len(rows)).astype(np.float32), np.empty_like(rows)

    def center(some: slice) -> float:
        own = np.subtract(rows[some], mean, out=points[some])
        return np.einsum("nd,nd->", own, own, dtype=np.float64)

    scale = np.float32(np.sqrt(sum(on_every_core(center)) / rows.size))
    on_every_core(lambda some: np.divide(points[some], scale, out=points[some]))
    return mean, scale, points


def shortened(rows: np.ndarray, error: float) -> np.ndarray:
    """Rounds to float16, which halves an index's tables, unless that shows beside `error`.

    It would where tight clusters lie far apart, by moving the centroids out of them.
    """
    short = rows.clip(-65504, 65504).astype(np.float16).astype(np.float32)
    return short if np.square(short - rows).sum(axis=-1).mean() <= _ROUNDING_SHARE * error else rows


def short_product(fitted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Rounds the product codes' arrays, unless their values are too small for float16."""
    return {name: shortened(a, np.square(a[0]).sum(axis=-1).mean()) for name, a in fitted.items()}


def _fit(
    rows: np.ndarray, config: ModelConfig, metric: str, faster: streamed.FinderOf | None
) -> Model:
    rng, (mean, scale, points) = np.random.default_rng(0), normalize(rows)
    chosen = spread(len(rows), max(_PRODUCT_ROWS, 4 * rows.shape[1]))
    centroids, residuals = streamed.streamed(
        points, None, config.num_lists, chosen, rng, jax.local_devices(), faster
    )
    params = {
        "first_codebook": shortened(centroids, np.square(residuals).sum(axis=1).mean()),
        "product": short_product(product.fit(config, residuals, _PRODUCT_ROUNDS, rng)),
    }
    return Model(config, mean, scale, params, metric)
