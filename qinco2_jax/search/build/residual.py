"""An additive model from k-means alone, on the host, so that a small build compiles little."""

import functools
from typing import Any

import jax
import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model
from qinco2_jax.host import groups, parallel
from qinco2_jax.host.rows import Rows
from qinco2_jax.host.strays import for_fitting
from qinco2_jax.learning import kmeans, product
from qinco2_jax.search.score.encoder import Nearest
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.training import quick, streamed

_HELD_OUT = 256  # rows that show how much of the others the codebooks have memorised
_MEMORISED = 4  # it is nearly all, once those rows have so many times the others' error
_ROUNDS, _PRODUCT_ROUNDS = 8, 6  # more gain nothing on embeddings


class Compiled:
    """The `streamed.Finder` that is quickest on a CPU: the compiled library's, on every core."""

    def __init__(self, centroids: Vectors) -> None:
        self._nearest = Nearest(centroids)
        self.nearest_earlier = functools.partial(groups.nearest_earlier, centroids)

    def __call__(self, points: Vectors) -> np.ndarray:
        work = len(points) * max(points.shape[1], 256)  # the centroids' scores count too
        parts = parallel.by_slices(lambda rows: self._nearest(points[rows]), len(points), work)
        return np.concatenate(parts)


def quickest_finder() -> streamed.FinderOf | None:
    """`Compiled`, or None if there is an accelerator, whose own search is the faster."""
    return Compiled if jax.default_backend() == "cpu" else None


def fit(sample: Rows, config: ModelConfig, metric: str) -> Model:
    """Fits the lists, then each step to what the earlier ones leave, and then the product codes."""
    abstract_model(config, sample.shape[1])  # refuses one that is too large
    product.check_fittable(config, sample.shape[1])
    usual = for_fitting(sample, metric)
    mean, scale, points = quick.normalize(usual.pick_evenly(len(usual)))
    on_host = functools.partial(streamed.OnHost, Compiled)
    is_held = np.zeros(len(points), bool)
    is_held[spread(len(points), min(_HELD_OUT, len(points) // 10 + 1))] = True
    seen, unseen, rng = points[~is_held], points[is_held], np.random.default_rng(0)
    del points
    codebooks: list[Vectors] = []
    for size in (config.num_lists, *[config.codebook_size] * config.num_network_steps):
        start = seen[rng.choice(len(seen), size, replace=len(seen) < size)]
        start *= kmeans.SHORT_WAY if codebooks else 1  # as `kmeans.residual_codebooks` starts
        codebook = kmeans.lloyd(on_host(seen), start, _ROUNDS, relocating_rounds=_ROUNDS // 2)[0]
        labels = Compiled(codebook)(seen)
        error = streamed.errors(seen, codebook, labels).mean()
        codebooks.append(quick.shortened(codebook, error))
        seen = _residuals(seen, codebooks[-1], labels)
        unseen -= codebooks[-1][Nearest(codebook)(unseen)]
        left = squares(unseen).mean()
        if len(codebooks) == 1 or left <= _MEMORISED * error:
            rough = seen  # the last residuals that are still like those of a new vector
    params: dict[str, Any] = {"first_codebook": codebooks[0]}
    params["steps"] = {"codebook": np.stack(codebooks[1:])}
    if config.product_steps:
        # The product codes must also serve vectors that are added later, which leave more.
        like_new = rough * np.sqrt(max(left / max(squares(rough).mean(), 1e-30), 1))
        seen = like_new if rough is seen else np.vstack([like_new, seen])
        fitted = product.fit(config, seen, _PRODUCT_ROUNDS, rng, on_host)
        params["product"] = quick.short_product(fitted)
    return Model(config, mean, scale, params, metric)


def _residuals(points: Vectors, centroids: Vectors, labels: np.ndarray) -> Vectors:
    residuals = np.empty_like(points)

    def subtract(rows: slice) -> None:
        np.subtract(points[rows], centroids[labels[rows]], out=residuals[rows])

    parallel.by_slices(subtract, len(points), points.size)
    return residuals
