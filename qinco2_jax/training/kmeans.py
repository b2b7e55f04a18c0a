"""k-means in JAX, so that a million IVF centroids train on the accelerator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qinco2_jax.codec import tiling
from qinco2_jax.codec.beam import closeness

ITERATIONS = 10  # the paper's
_IDLE = 0.02  # of a centroid's mean error: what merging it with another would add
_LARGE = 1e30


def kmeans(
    points: Float[Array, "rows dim"], size: int, rng: np.random.Generator, shrink: float = 1.0
) -> tuple[Float[Array, "size dim"], Float[Array, "rows dim"]]:
    """Centroids, and the points' residuals.

    The centroids start as random points, pulled towards the mean by `shrink`. Residuals in high
    dimensions need that: each is nearer to the mean than to any other, so most would stay alone.
    A centroid that turns out useless, as when many started on one repeated vector, moves to
    where the error is.
    """
    chosen = rng.choice(len(points), size, replace=len(points) < size)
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


def nearest(points: Array, centroids: Array, tile: int) -> Int[Array, " rows"]:
    """Each point's nearest centroid, found for `tile` points at a time."""

    def of_tile(rows: Array) -> Array:
        scores = closeness(rows, centroids)
        is_best = scores == scores.max(axis=1, keepdims=True)  # faster than argmax on a CPU
        return jnp.where(is_best, jnp.arange(len(centroids), dtype=jnp.int32), 0).max(axis=1)

    return tiling.map_tiles(of_tile, points, tile)


@functools.partial(jax.jit, static_argnames="tile")
def _lloyd(points: Array, chosen: Array, shrink: float, tile: int) -> tuple[Array, Array]:
    def relocate(centroids: Array, labels: Array, counts: Array) -> Array:
        def to_earlier(numbers: Array) -> Array:
            distances = -closeness(centroids[numbers], centroids, whole=True)
            is_earlier = (jnp.arange(size) < numbers[:, None]) & (counts > 0)
            other = jnp.where(is_earlier, distances, jnp.inf).argmin(axis=1)
            distance = jnp.square(centroids[numbers] - centroids[other]).sum(axis=1)
            return jnp.where(is_earlier.any(axis=1), counts[numbers] * distance, _LARGE)

        errors = jnp.cumsum(jnp.square(points - centroids[labels]).sum(axis=1))
        worth = jnp.where(counts > 0, tiling.map_tiles(to_earlier, jnp.arange(size), tile), 0)
        is_idle = worth <= _IDLE * errors[-1] / size
        share = (jnp.cumsum(is_idle) - 0.5) / jnp.maximum(is_idle.sum(), 1)
        rows = jnp.minimum(jnp.searchsorted(errors, share * errors[-1]), len(points) - 1)
        split = centroids[labels[rows]]
        return jnp.where(is_idle[:, None], split + shrink * (points[rows] - split), centroids)

    def improve(iteration: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = nearest(points, state[0], tile)
        counts = jnp.bincount(labels, length=size).astype(jnp.float32)
        means = jax.ops.segment_sum(points, labels, size) / jnp.maximum(counts, 1)[:, None]
        centroids = jnp.where(counts[:, None] > 0, means, state[0])
        is_early = iteration < ITERATIONS // 2  # the rest let them settle
        return jax.lax.cond(is_early, relocate, lambda c, *_: c, centroids, labels, counts), labels

    mean, size = points.mean(axis=0), len(chosen)
    start = mean + shrink * (points[chosen] - mean), jnp.zeros(len(points), jnp.int32)
    centroids, labels = jax.lax.fori_loop(0, ITERATIONS, improve, start)
    return centroids, points - centroids[labels]
