"""k-means in JAX, so that a million IVF centroids train on the accelerator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qinco2_jax.codec import tiling
from qinco2_jax.codec.beam import closeness

_ITERATIONS = 10  # the paper's


def kmeans(
    points: Float[Array, "rows dim"], size: int, rng: np.random.Generator, shrink: float = 1.0
) -> tuple[Float[Array, "size dim"], Float[Array, "rows dim"]]:
    """Centroids, and the points' residuals.

    The centroids start as random points, pulled towards the mean by `shrink`. Residuals in high
    dimensions need that: each is nearer to the mean than to any other, so most would stay alone.
    """
    chosen = rng.choice(len(points), size, replace=False)
    return _lloyd(points, chosen, shrink, max(1, tiling.working_floats() // size))


def residual_codebooks(
    points: Float[Array, "rows dim"], count: int, size: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The codebooks of a greedy residual quantizer (RQ)."""
    codebooks = []
    for _ in range(count):
        codebook, points = kmeans(points, size, rng, shrink=0.25)
        codebooks.append(np.asarray(codebook))
    return codebooks


@functools.partial(jax.jit, static_argnames="tile")
def _lloyd(points: Array, chosen: Array, shrink: float, tile: int) -> tuple[Array, Array]:
    def nearest(centroids: Array) -> Int[Array, " rows"]:
        def of_tile(rows: Array) -> Array:
            scores = closeness(rows, centroids)
            is_best = scores == scores.max(axis=1, keepdims=True)  # faster than argmax on a CPU
            return jnp.where(is_best, jnp.arange(len(centroids), dtype=jnp.int32), 0).max(axis=1)

        return tiling.map_tiles(of_tile, points, tile)

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centroids, labels = state[0], nearest(state[0])
        counts = jnp.bincount(labels, length=len(centroids))[:, None].astype(jnp.float32)
        sums = jax.ops.segment_sum(points, labels, len(centroids))
        return jnp.where(counts > 0, sums / jnp.maximum(counts, 1), points[chosen]), labels

    mean = points.mean(axis=0)
    start = mean + shrink * (points[chosen] - mean), jnp.zeros(len(points), jnp.int32)
    centroids, labels = jax.lax.fori_loop(0, _ITERATIONS, improve, start)
    return centroids, points - centroids[labels]
