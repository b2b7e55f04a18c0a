"""k-means in JAX, so that a million IVF centroids train on the accelerator."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from qinco2_jax.codec import tiling
from qinco2_jax.codec.beam import closeness

ITERATIONS = 10  # the paper's
_RELOCATING_ROUNDS = ITERATIONS // 2  # the rest let the centroids settle
# In high dimensions a point is nearer to a mean than to any other point, so a centroid that is put
# on a point stays alone there. One that goes only this share of the way gathers others.
SHORT_WAY = 0.25
_IDLE = 0.02  # of a centroid's mean error: what merging it with another would add
_LARGE = 1e30

Points = Float[Array, "rows dim"]
Centroids = Float[Array, "size dim"]
Labels = Int[Array, " rows"]
Labeller = Callable[[Points, Centroids], Any]


def kmeans(points: Points, size: int, rng: np.random.Generator) -> tuple[Centroids, Points]:
    """`from_chosen`, starting from random points."""
    return from_chosen(points, rng.choice(len(points), size, replace=len(points) < size))


@jax.jit
def from_chosen(points: Points, chosen: ArrayLike, shrink: float = 1.0) -> tuple[Centroids, Points]:
    """Centroids, and the points' residuals.

    The centroids start as the chosen points, pulled towards the mean by `shrink`. One that turns
    out useless, as when many started on one repeated vector, splits a cluster that has much error.
    """
    mean = points.mean(axis=0)
    start = mean + shrink * (points[chosen] - mean)
    tile = _tile(len(start))
    centroids, labels = lloyd(points, start, ITERATIONS, tile, relocating_rounds=_RELOCATING_ROUNDS)
    return centroids, points - centroids[labels]


def streamed(
    sample: Points,
    blocks: Callable[[], Iterable[Any]],
    size: int,
    rng: np.random.Generator,
    label: Labeller | None = None,
) -> tuple[Centroids, Points]:
    """`kmeans` of more points than memory holds: the centroids, and the residuals of `sample`.

    Args:
        sample: At least `size` of the points, from all over. Centroids start and restart there.
        blocks: Reads all the points in any order, a block at a time. Each round calls it.
        size: How many centroids.
        rng: Chooses the start.
        label: A faster stand-in for `nearest`.
    """
    tile, centroids = _tile(size), sample[rng.choice(len(sample), size, replace=False)]
    label = label or functools.partial(jax.jit(nearest, static_argnames="tile"), tile=tile)
    tally, relocate = (
        jax.jit(_tally, static_argnames="size"),
        jax.jit(_relocate, static_argnames="tile"),
    )
    for number in range(ITERATIONS):
        sums, counts, labels = jnp.zeros_like(centroids), jnp.zeros(size), None
        for block in blocks():
            found = label(block, centroids)
            more_sums, more_counts = tally(block, found, size)
            # Without the wait, the blocks would be read ahead and pile up on the device.
            sums, counts = jax.block_until_ready((sums + more_sums, counts + more_counts))
            labels = found if block is sample else labels
        centroids = _means(sums, counts, centroids)
        if number < _RELOCATING_ROUNDS:
            labels = label(sample, centroids) if labels is None else labels
            centroids = relocate(sample, centroids, labels, counts, tile)
    return centroids, sample - centroids[label(sample, centroids)]


def residual_codebooks(
    points: Points, chosen: Int[Array, "count size"]
) -> Float[Array, "count size dim"]:
    """The codebooks of a greedy residual quantizer (RQ). Each starts from its `chosen` rows."""

    def add_codebook(residuals: Points, rows: Array) -> tuple[Points, Centroids]:
        return from_chosen(residuals, rows, SHORT_WAY)[::-1]

    return jax.lax.scan(add_codebook, points, chosen)[1]


def nearest(points: Points, centroids: Centroids, tile: int) -> Labels:
    """Each point's nearest centroid, found for `tile` points at a time."""

    def of_tile(rows: Array) -> Array:
        scores = closeness(rows, centroids)
        is_best = scores == scores.max(axis=1, keepdims=True)  # faster than argmax on a CPU
        return jnp.where(is_best, jnp.arange(len(centroids), dtype=jnp.int32), 0).max(axis=1)

    return tiling.map_tiles(of_tile, points, tile)


def lloyd(
    points: Points,
    start: Centroids,
    rounds: int,
    tile: int,
    *,
    inertia: int = 0,
    relocating_rounds: int = 0,
) -> tuple[Centroids, Labels]:
    """Lloyd's algorithm, for use inside `jit`: the centroids, and the last round's labels.

    Args:
        points: What is clustered.
        start: The first centroids.
        rounds: How often each centroid moves to the mean of the points that are nearest to it.
        tile: As for `nearest`.
        inertia: How many points a centroid's old place counts for in that mean.
        relocating_rounds: How many of the first rounds also move the useless centroids.
    """

    def improve(number: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        labels = nearest(points, old, tile)
        sums, counts = _tally(points, labels, len(old))
        new = _means(sums + inertia * old, counts + inertia, old)
        if not relocating_rounds:
            return new, labels
        relocate = functools.partial(_relocate, points, new, labels, counts, tile)
        return jax.lax.cond(number < relocating_rounds, relocate, lambda: new), labels

    return jax.lax.fori_loop(0, rounds, improve, (start, jnp.zeros(len(points), jnp.int32)))


def _tally(points: Points, labels: Labels, size: int) -> tuple[Centroids, Array]:
    """The sum and the number of the points that have each label."""
    counts = jnp.bincount(labels, length=size).astype(jnp.float32)
    return jax.ops.segment_sum(points, labels, size), counts


def _means(sums: Centroids, counts: Array, old: Centroids) -> Centroids:
    return jnp.where(counts[:, None] > 0, sums / jnp.maximum(counts, 1)[:, None], old)


def _relocate(
    points: Points, centroids: Centroids, labels: Labels, counts: Array, tile: int
) -> Centroids:
    """Moves each centroid that is empty, or nearly equals an earlier one, into another cluster.

    `points` may be only a sample of those that `counts` counts.
    """
    size = len(centroids)

    def cost_of_merging(numbers: Array) -> Array:
        distances = -closeness(centroids[numbers], centroids, whole=True)
        is_earlier = (jnp.arange(size) < numbers[:, None]) & (counts > 0)
        other = jnp.where(is_earlier, distances, jnp.inf).argmin(axis=1)
        distance = jnp.square(centroids[numbers] - centroids[other]).sum(axis=1)
        return jnp.where(is_earlier.any(axis=1), counts[numbers] * distance, _LARGE)

    errors = jnp.cumsum(jnp.square(points - centroids[labels]).sum(axis=1))
    worth = jnp.where(counts > 0, tiling.map_tiles(cost_of_merging, jnp.arange(size), tile), 0)
    is_idle = worth <= _IDLE * errors[-1] * (counts.sum() / len(points)) / size
    # Each idle centroid draws a point, with a chance in proportion to that point's error.
    share = (jnp.cumsum(is_idle) - 0.5) / jnp.maximum(is_idle.sum(), 1)
    rows = jnp.minimum(jnp.searchsorted(errors, share * errors[-1]), len(points) - 1)
    split = centroids[labels[rows]]
    return jnp.where(is_idle[:, None], split + SHORT_WAY * (points[rows] - split), centroids)


def _tile(size: int) -> int:
    return max(1, tiling.working_floats() // size)
