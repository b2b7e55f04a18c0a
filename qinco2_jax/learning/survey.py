"""How a batch compares with what the Flax layer is used to, and so how much it may teach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qinco2_jax.codec.model import Model
from qinco2_jax.learning.loss import Batch

Axes = tuple[Any, ...]  # the names of those over which the caller has split the batch

OUTLYING = 4.0  # times the usual size, beyond which a vector or an error counts for less
_STRANGE = 2.0  # times the usual power, or as small a part of it
_TELLING_ROWS = 64  # a smaller batch may be strange by chance
_SILENT = 0.05  # the range of a batch, in units of `scale`, below which it counts for less
_LEAST_EVIDENCE = 0.05  # of such a batch, unless its vectors are exactly alike
_REACH = 1e6  # in units of `scale`; values beyond it are cut, so that no square overflows


class Extent(NamedTuple):
    """A batch without its padding: how many vectors, and the range of a typical feature."""

    size: Array
    range: Float[Array, ""]
    is_finite: Bool[Array, ""]


class Moments(NamedTuple):
    """A batch's mean and its mean square, in a model's normalised units."""

    mean: Float[Array, " dim"]
    power: Float[Array, ""]


class Survey(NamedTuple):
    """The verdict on a batch.

    Attributes:
        variety: From 0 to 1. Vectors that are all alike, as in silence, say nothing about how the
            data varies. A batch with a NaN has 0 too.
        strangeness: From 0 to 1: how sure it is that the batch is far louder or quieter than usual.
        evidence: What it adds to the count of strange batches: up to 1 if it is loud, and down to
            -1 if it is quiet. A nearly silent batch adds little, so a pause is not soon followed.
        usual: Its moments, in which a vector that is far from the running mean counts for less.
        own: Its mean, however far that has moved, and its power around that mean.
    """

    variety: Float[Array, ""]
    strangeness: Float[Array, ""]
    evidence: Float[Array, ""]
    usual: Moments
    own: Moments

    @property
    def gradient_share(self) -> Float[Array, ""]:
        """A factor for the batch's gradient. A strange one would upset Adam for many updates."""
        likeness = jnp.minimum(self.usual.power, 1 / self.usual.power) ** 2
        return self.variety * (1 - self.strangeness * (1 - likeness))


def extent(batch: Batch, axes: Axes) -> Extent:
    """Of the whole batch, on all devices."""
    is_real, leading = batch.mask[..., None] != 0, tuple(range(batch.x.ndim - 1))
    top, negated_bottom = (
        jax.lax.pmax(jnp.where(is_real, side, -jnp.inf).max(axis=leading), axes)
        for side in (batch.x, -batch.x)
    )
    size, faults = jax.lax.psum((is_real.sum(), (is_real & ~jnp.isfinite(batch.x)).sum()), axes)
    return Extent(size, jnp.maximum(top + negated_bottom, 0).mean(), faults == 0)


def within_reach(model: Model, x: Array) -> Array:
    """`x`, without the values that are so far out that the loss would overflow."""
    return jnp.clip(x, model.mean - _REACH * model.scale, model.mean + _REACH * model.scale)


def survey(model: Model, batch: Batch, found: Extent, axes: Axes) -> Survey:
    """Of a batch that is within reach."""
    is_real, leading = batch.mask[..., None] != 0, tuple(range(batch.x.ndim - 1))

    def average(rows: Array) -> Array:
        total = jnp.where(is_real, rows, 0).sum(axis=leading)
        return jax.lax.psum(total, axes) / jnp.maximum(found.size, 1)

    def power(rows: Array) -> Array:
        # A batch is loud only if it is so without its outliers, and quiet only if it is with them.
        tame, whole = (average(jnp.square(r)).mean() for r in (shortened(rows, OUTLYING), rows))
        return jnp.clip(1, tame, whole)

    x = (batch.x - model.mean) / model.scale
    tame = shortened(x, OUTLYING)
    usual = Moments(average(tame), power(x))
    center = usual.mean / jnp.maximum(average(_shrinkage(x, OUTLYING)), 1 / _REACH)
    direction = (usual.power > _STRANGE).astype(jnp.float32) - (usual.power < 1 / _STRANGE)
    direction *= jnp.clip((found.size - 1) / _TELLING_ROWS, 0, 1)
    variety = jnp.where(found.size == 1, 1, found.range / (_SILENT * model.scale))
    variety = jnp.where(found.is_finite, jnp.minimum(variety, 1) ** 2, 0)
    is_alive = found.is_finite & (found.range > 0)
    evidence = direction * is_alive * jnp.maximum(variety, _LEAST_EVIDENCE)
    return Survey(variety, jnp.abs(direction), evidence, usual, Moments(center, power(x - center)))


def shortened(vectors: Float[Array, "... dim"], most: Any) -> Float[Array, "... dim"]:
    """The vectors, of which those with a root mean square above `most` are scaled down to it."""
    return vectors * _shrinkage(vectors, most)


def _shrinkage(vectors: Float[Array, "... dim"], most: Any) -> Float[Array, "... 1"]:
    return most / jnp.maximum(jnp.sqrt(jnp.square(vectors).mean(axis=-1, keepdims=True)), most)
