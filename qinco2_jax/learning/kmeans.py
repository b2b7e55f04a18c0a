"""k-means of points that one device holds, as a pure function.

`streamed.py` has the same rounds for more points than that. So the functions that move the
centroids take NumPy's arrays as well as JAX's.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qinco2_jax import hardware
from qinco2_jax.codec import forms, tiling
from qinco2_jax.codec.nearness import Codewords, squares

ITERATIONS = 10  # the paper's
RELOCATING_ROUNDS = ITERATIONS // 2  # the rest let the centroids settle
# In high dimensions a point is nearer to a mean than to any other point, so a centroid that is put
# on a point stays alone there. One that goes only this share of the way gathers others.
SHORT_WAY = 0.25
_IDLE = 0.02  # of a centroid's mean error: what merging it with another would add

Points = Float[Array, "rows dim"]
Centroids = Float[Array, "size dim"]
Labels = Int[Array, " rows"]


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
    tile = tiling.nearest_tile(len(start))
    centroids, labels = lloyd(points, start, ITERATIONS, tile, relocating_rounds=RELOCATING_ROUNDS)
    return centroids, points - forms.current().take(centroids, labels)


def residual_codebooks(
    points: Points, chosen: Int[Array, "count size"]
) -> Float[Array, "count size dim"]:
    """The codebooks of a greedy residual quantizer (RQ). Each starts from its `chosen` rows."""

    def add_codebook(residuals: Points, rows: Array) -> tuple[Points, Centroids]:
        return from_chosen(residuals, rows, SHORT_WAY)[::-1]

    return jax.lax.scan(add_codebook, points, chosen)[1]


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
    size, precision = len(start), precision_for(*start.shape)

    def improve(number: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        labels = nearest(Codewords.of(old, precision), points, tile)
        counts = jnp.bincount(labels, length=size).astype(jnp.float32)
        sums = jax.ops.segment_sum(points, labels, size)
        new = means(sums + inertia * old, counts + inertia, old)
        if not relocating_rounds:
            return new, labels

        def relocate() -> Centroids:
            codewords = Codewords.of(new, precision)
            others = nearest_earlier((codewords, counts > 0), jnp.arange(size), tile)
            errors = squares(points - forms.current().take(new, labels))
            return relocated(points, labels, errors, new, counts, others)

        return jax.lax.cond(number < relocating_rounds, relocate, lambda: new), labels

    return jax.lax.fori_loop(0, rounds, improve, (start, jnp.zeros(len(points), jnp.int32)))


def precision_for(size: int, dim: int) -> str:
    """That in which points are compared with so many centroids."""
    return hardware.chip().bulk_precision(math.log2(size), dim)


def nearest(centroids: Codewords, points: Points, tile: int) -> Labels:
    """Each point's nearest centroid, found for `tile` points at a time."""
    return tiling.map_tiles(forms.current().nearest(centroids), points, tile)


def nearest_earlier(
    table: tuple[Codewords, Bool[Array, " size"]], numbers: Labels, tile: int
) -> Labels:
    """For the centroids with these numbers, the nearest that is in use and has a lower number.

    `table` has the centroids, and whether each is in use. One that has no such neighbour gets -1.
    """
    (centroids, is_used), form = table, forms.current()

    def of_tile(some: Labels) -> Labels:
        is_earlier = (jnp.arange(len(is_used)) < some[:, None]) & is_used
        scores = centroids.closeness(forms.gather(centroids.vectors, some))
        found = form.argmax(jnp.where(is_earlier, scores, -jnp.inf))
        return jnp.where(some > jnp.argmax(is_used), found, -1)

    return tiling.map_tiles(of_tile, numbers, tile)


def means(sums: Any, counts: Any, old: Any) -> Any:
    """Each cluster's mean. An empty one keeps its old centroid."""
    xp = sums.__array_namespace__()
    return xp.where(counts[:, None] > 0, sums / xp.maximum(counts, 1)[:, None], old)


def relocated(
    points: Any, labels: Any, errors: Any, centroids: Any, counts: Any, others: Any
) -> Any:
    """Moves each centroid that is empty, or nearly equals an earlier one, into another cluster.

    Args:
        points: Those that `counts` counts, or a sample of them.
        labels: Each point's centroid.
        errors: And its squared distance from that.
        centroids: The clusters' means.
        counts: How many points each cluster has.
        others: What `nearest_earlier` gives for every centroid.
    """
    xp, size = centroids.__array_namespace__(), len(centroids)
    errors = xp.cumsum(errors, dtype=float)
    merging = counts * xp.square(centroids - centroids[others]).sum(axis=1)
    negligible = _IDLE * errors[-1] * (counts.sum() / len(points)) / size
    is_idle = (counts == 0) | ((others >= 0) & (merging <= negligible))
    # Each idle centroid draws a point, with a chance in proportion to that point's error.
    share = (xp.cumsum(is_idle) - 0.5) / xp.maximum(is_idle.sum(), 1)
    rows = xp.minimum(xp.searchsorted(errors, share * errors[-1]), len(points) - 1)
    split = centroids[labels[rows]]
    return xp.where(is_idle[:, None], split + SHORT_WAY * (points[rows] - split), centroids)
