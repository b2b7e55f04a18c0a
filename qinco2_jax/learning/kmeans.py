"""k-means, as a pure function.

`training/streamed.py` runs the same loop for more points than a device holds. So the functions that
move the centroids take NumPy's arrays as well as JAX's.
"""

import dataclasses
import functools
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qinco2_jax import hardware
from qinco2_jax.codec import forms, tiling
from qinco2_jax.codec.nearness import Codewords, squares

ROWS_PER_LIST = 64  # of the sample in which an index's centroids are found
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
    held = OnDevice(points, tiling.nearest_tile(len(start)))
    centroids, labels = lloyd(held, start, ITERATIONS, relocating_rounds=RELOCATING_ROUNDS)
    return centroids, points - forms.current().take(centroids, labels)


def residual_codebooks(
    points: Points, chosen: Int[Array, "count size"]
) -> Float[Array, "count size dim"]:
    """The codebooks of a greedy residual quantizer (RQ). Each starts from its `chosen` rows."""

    def add_codebook(residuals: Points, rows: Array) -> tuple[Points, Centroids]:
        return from_chosen(residuals, rows, SHORT_WAY)[::-1]

    return jax.lax.scan(add_codebook, points, chosen)[1]


class Clustered(Protocol):
    """Some points, and the two passes over them that Lloyd's algorithm needs."""

    def tally(self, centroids: Any) -> tuple[Any, Any, Any]:
        """The sum and the number of the points nearest to each centroid, and the points' labels."""

    def survey(self, centroids: Any, counts: Any, labels: Any) -> tuple[Any, Any, Any, Any]:
        """Some of the points, their labels and squared errors, and `nearest_earlier` of all."""


@dataclasses.dataclass(frozen=True)
class OnDevice:
    """Points that one device holds, and compares with the centroids `tile` at a time."""

    points: Points
    tile: int

    def tally(self, centroids: Centroids) -> tuple[Centroids, Array, Labels]:
        labels, size = nearest(prepared(centroids), self.points, self.tile), len(centroids)
        counts = jnp.bincount(labels, length=size).astype(jnp.float32)
        return forms.current().sums(self.points, labels, size), counts, labels

    def survey(
        self, centroids: Centroids, counts: Array, labels: Labels
    ) -> tuple[Array, Array, Array, Array]:
        table, numbers = (prepared(centroids), counts > 0), jnp.arange(len(centroids))
        errors = squares(self.points - forms.current().take(centroids, labels))
        return self.points, labels, errors, nearest_earlier(table, numbers, self.tile)


def lloyd(
    points: Clustered, start: Any, rounds: int, *, inertia: int = 0, relocating_rounds: int = 0
) -> tuple[Any, Any]:
    """Lloyd's algorithm: the centroids, and the last round's labels.

    Args:
        points: What is clustered.
        start: The first centroids. With a NumPy array the loop runs in Python, and else in JAX.
        rounds: How often each centroid moves to the mean of the points that are nearest to it.
        inertia: How many points a centroid's old place counts for in that mean.
        relocating_rounds: How many of the first rounds also move the useless centroids.
    """

    def improve(number: int, state: tuple[Any, Any]) -> tuple[Any, Any]:
        sums, counts, labels = points.tally(old := state[0])
        new = _means(sums + inertia * old if inertia else sums, counts + inertia, old)
        del sums  # as large as the centroids, of which relocating needs several copies

        def relocate() -> Any:
            return _relocated(new, counts, *points.survey(new, counts, labels))

        if isinstance(number, int) or not relocating_rounds:
            return relocate() if relocating_rounds and number < relocating_rounds else new, labels
        return jax.lax.cond(number < relocating_rounds, relocate, lambda: new), labels

    if isinstance(start, np.ndarray):
        return functools.reduce(lambda state, n: improve(n, state), range(rounds), (start, None))
    no_labels = jnp.zeros(jax.eval_shape(points.tally, start)[2].shape, jnp.int32)
    return jax.lax.fori_loop(0, rounds, improve, (start, no_labels))


def prepared(centroids: Centroids) -> Codewords:
    """The centroids, in the precision in which this chip compares points with so many."""
    size, dim = centroids.shape
    return Codewords.of(centroids, hardware.chip().bulk_precision(math.log2(size), dim))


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


def _means(sums: Any, counts: Any, old: Any) -> Any:
    """Each cluster's mean. An empty one keeps its old centroid."""
    xp = sums.__array_namespace__()
    return xp.where(counts[:, None] > 0, sums / xp.maximum(counts, 1)[:, None], old)


def _relocated(
    centroids: Any, counts: Any, points: Any, labels: Any, errors: Any, others: Any
) -> Any:
    """Moves each centroid that is empty, or nearly equals an earlier one, into another cluster.

    Args:
        centroids: The clusters' means.
        counts: How many points each cluster has.
        points: Those that `counts` counts, or a sample of them.
        labels: Each point's centroid.
        errors: And its squared distance from that.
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
