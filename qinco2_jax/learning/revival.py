"""New places for the layer's unused codewords, drawn from a batch that devices may share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qinco2_jax.codec import lengths, sharding
from qinco2_jax.codec.model import Model, Params
from qinco2_jax.learning.kmeans import SHORT_WAY
from qinco2_jax.learning.loss import Batch, Stats
from qinco2_jax.learning.start import codeword_gain

Axes = tuple[Any, ...]  # the names of those over which the caller has split the batch


def revived(
    model: Model,
    batch: Batch,
    stats: Stats,
    is_unused: Bool[Array, "steps size"],
    most: Float[Array, " steps"],
    key: PRNGKeyArray,
    axes: Axes,
) -> tuple[Params, Bool[Array, "steps size"]]:
    """The weights with the unused codewords in new places, and which ones found a place.

    Each draws a vector, and goes beside the codeword that the vector chose, a little in the
    direction of the vector's error. So it splits a busy codeword, whatever the network makes of it.
    An error counts as no larger than the step's entry in `most`.
    """
    (steps, size), width = is_unused.shape, stats.codes.shape[-1]

    def draw(key: PRNGKeyArray, rows: Any, device: Any, devices: int) -> Any:
        errors, codes, is_used = (array.reshape(-1, array.shape[-1]) for array in rows)
        drawn = jax.random.randint(key, (steps, size), 0, len(errors))
        column = jnp.minimum(jnp.arange(steps), width - 1)[:, None]
        is_found = is_used[drawn, column] & (jnp.arange(steps)[:, None] < width)
        is_found &= jnp.arange(size) % devices == device  # one device draws for each codeword
        chosen = jnp.where(is_found, codes[drawn, column].astype(jnp.int32), 0)
        return jnp.where(is_found[..., None], errors[drawn], 0), chosen, is_found.astype(jnp.int32)

    is_used = (batch.mask[..., None] != 0) & jnp.ones_like(stats.codes, bool)
    if batch.lengths is not None:
        is_used &= lengths.is_used(batch.lengths, width)
    rows = (batch.x - stats.decoded) / model.scale, stats.codes, is_used
    errors, chosen, is_found = _summed_over_devices(draw, key, rows, axes)
    is_moved = is_unused & (is_found > 0)
    ways = SHORT_WAY * shortened(errors, most[:, None, None])

    def moved(codebooks: Array, which: slice, factor: float) -> Array:
        places = jnp.take_along_axis(codebooks, chosen[which, :, None], 1) + ways[which] / factor
        return jnp.where(is_moved[which, :, None], places, codebooks)

    params: Params = {"first_codebook": moved(model.params["first_codebook"][None], slice(1), 1)[0]}
    if later := model.params.get("steps"):
        names = {"codebook", "preselector_codebook"} & later.keys()
        params["steps"] = later | {
            n: moved(later[n], slice(1, None), gain(model, n)) for n in names
        }
    return params, is_moved


def shared_sample(batch: Batch, most: int, key: PRNGKeyArray, axes: Axes) -> tuple[Array, Array]:
    """Up to `most` vectors from all over the batch, and their mask, on every device."""

    def draw(key: PRNGKeyArray, rows: Any, device: Any, devices: int) -> Any:
        x, mask = rows[0].reshape(-1, rows[0].shape[-1]), rows[1].ravel()
        count = min(len(x), -(-most // devices))
        spread = (jnp.arange(count) * (len(x) / count)).astype(jnp.int32)
        drawn = (jax.random.randint(key, (), 0, len(x)) + spread) % len(x)
        is_own = (jnp.arange(devices) == device)[:, None]
        return jnp.where(is_own[..., None], x[drawn], 0), jnp.where(is_own, mask[drawn], 0)

    return _summed_over_devices(draw, key, (batch.x, batch.mask), axes)


def shortened(vectors: Float[Array, "... dim"], most: Any) -> Float[Array, "... dim"]:
    """The vectors, of which those with a root mean square above `most` are scaled down to it."""
    sizes = jnp.sqrt(jnp.square(vectors).mean(axis=-1, keepdims=True))
    return vectors * (most / jnp.maximum(sizes, most))


def gain(model: Model, codebook: str) -> float:
    """How much a new network enlarges the codewords of the codebook with this name."""
    has_network = codebook.replace("codebook", "network") in model.params["steps"]
    return codeword_gain(model.config, model.dim) if has_network else 1.0


def _summed_over_devices(draw: Callable[..., Any], key: PRNGKeyArray, rows: Any, axes: Axes) -> Any:
    """Each device calls `draw(key, its rows, its number, the number of devices)`.

    The rows may be split by the caller's own `axes`, or over a mesh.
    """

    def local(key: PRNGKeyArray, rows: Any, more: Axes) -> tuple[Any, Any]:
        names = axes + more
        place = (jax.lax.axis_index(names), jax.lax.axis_size(names)) if names else (0, 1)
        return draw(key, rows, *place), ()

    return jax.lax.psum(sharding.per_device(local, key, rows)[0], axes)
