"""An additive model from k-means alone, on the host, so that a small build compiles little."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from qinco2_jax.arrays import spread
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model
from qinco2_jax.host import parallel
from qinco2_jax.host.rows import Rows
from qinco2_jax.host.strays import for_fitting
from qinco2_jax.learning import kmeans, product
from qinco2_jax.search.native import library
from qinco2_jax.search.score.block import Numbers
from qinco2_jax.search.score.encoder import Nearest
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.training import initialize

_HELD_OUT = 256  # rows that show how much of the others the codebooks have memorised
_MEMORISED = 4  # it is nearly all, once those rows have so many times the others' error
_ROUNDING_SHARE = 0.002  # the most that rounding a codebook to 16 bits may add to the error
_ROUNDS, _PRODUCT_ROUNDS = 8, 6  # more gain nothing on embeddings


def fit(sample: Rows, config: ModelConfig, metric: str) -> Model:
    """Fits the lists, then each step to what the earlier ones leave, and then the product codes."""
    abstract_model(config, sample.shape[1])  # refuses one that is too large
    product.check_fittable(config, sample.shape[1])
    rows = for_fitting(sample, metric).read()
    initialize.check_varies(rows)
    mean = rows.mean(axis=0, dtype=np.float64).astype(np.float32)
    points = rows - mean
    squared = np.einsum("nd,nd->", points, points, dtype=np.float64)
    scale = np.float32(np.sqrt(squared / points.size))
    points /= scale
    is_held = np.zeros(len(points), bool)
    is_held[spread(len(points), min(_HELD_OUT, len(points) // 10 + 1))] = True
    seen, unseen, rng = points[~is_held], points[is_held], np.random.default_rng(0)
    del rows, points
    codebooks: list[Vectors] = []
    for size in (config.num_lists, *[config.codebook_size] * config.num_network_steps):
        start = seen[rng.choice(len(seen), size, replace=len(seen) < size)]
        start *= kmeans.SHORT_WAY if codebooks else 1  # as `kmeans.residual_codebooks` starts
        codebook = kmeans.lloyd(_OnHost(seen), start, _ROUNDS, relocating_rounds=_ROUNDS // 2)[0]
        labels = parallel.by_parts(Nearest(codebook), seen)
        codebooks.append(_shortened(codebook, _errors(seen, codebook, labels).mean()))
        seen = seen - codebooks[-1][labels]
        unseen -= codebooks[-1][Nearest(codebook)(unseen)]
        left = squares(unseen).mean()
        if len(codebooks) == 1 or left <= _MEMORISED * squares(seen).mean():
            rough = seen  # the last residuals that are still like those of a new vector
    params: dict[str, Any] = {"first_codebook": codebooks[0]}
    params["steps"] = {"codebook": np.stack(codebooks[1:])}
    if config.product_steps:
        # The product codes must also serve vectors that are added later, which leave more.
        like_new = rough * np.sqrt(max(left / max(squares(rough).mean(), 1e-30), 1))
        seen = like_new if rough is seen else np.vstack([like_new, seen])
        fitted = product.fit(config, seen, _PRODUCT_ROUNDS, rng, _OnHost)
        params["product"] = {n: _shortened(a, squares(a[0]).mean()) for n, a in fitted.items()}
    return Model(config, mean, scale, params, metric)  # type: ignore[arg-type]


def _shortened(rows: np.ndarray, error: float) -> np.ndarray:
    """Rounds to float16, which halves an index's tables, unless that shows beside `error`."""
    short = rows.clip(-65504, 65504).astype(np.float16).astype(np.float32)
    return short if np.square(short - rows).sum(axis=-1).mean() <= _ROUNDING_SHARE * error else rows


def _errors(points: Vectors, centroids: Vectors, labels: Numbers) -> np.ndarray:
    pairs = np.arange(len(labels)), labels
    return library.pair_costs(points, centroids, pairs, library.Form.DISTANCE, 0)


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """The points, as `kmeans.Clustered` describes them."""

    points: Vectors

    def tally(self, centroids: Vectors) -> tuple[Vectors, np.ndarray, Numbers]:
        labels, count = parallel.by_parts(Nearest(centroids), self.points), len(self.points)
        parts = np.ones(count, np.float32), labels, np.arange(count + 1)
        sums = scipy.sparse.csc_array(parts, (len(centroids), count)) @ self.points
        return sums, np.bincount(labels, minlength=len(centroids)).astype(np.float32), labels

    def survey(self, centroids: Vectors, counts: np.ndarray, labels: Numbers) -> Any:
        errors = _errors(self.points, centroids, labels)
        is_earlier = np.tri(len(counts), k=-1, dtype=bool) & (counts > 0)
        costs = np.where(is_earlier, squares(centroids) - 2 * centroids @ centroids.T, np.inf)
        return (
            self.points,
            labels,
            errors,
            np.where(is_earlier.any(axis=1), costs.argmin(axis=1), -1),
        )
