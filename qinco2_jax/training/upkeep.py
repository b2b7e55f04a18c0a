"""What the Flax layer changes besides its parameters, once for each batch.

Its state is a dictionary of arrays:

    mean, scale   the model's. They follow the input, which drifts as its encoder learns.
    sizes         (steps,): the deviation of what each step has to code, in units of `scale`
    offsets       a tree like the parameters, which is added to them (see `layer.py`)
    usage         (steps, codewords): how often each was chosen of late, where 1 is the average
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax.core import unfreeze
from jaxtyping import Array, Float, PRNGKeyArray

from qinco2_jax.codec import sharding
from qinco2_jax.codec.model import Model, Params
from qinco2_jax.training.kmeans import SHORT_WAY
from qinco2_jax.training.loss import Stats
from qinco2_jax.training.start import codeword_gain

State = dict[str, Any]

# These were tuned on an autoencoder of images, under Adam at 0.003. The rates are powers of two, so
# that dividing a weight by one loses nothing.
_CODEWORD_RATE = 16.0
_KERNEL_RATE = 2.0
_MEMORY = 16  # the running means cover about so many vectors for each codeword
_UNUSED = 0.1  # a codeword is revived below this share of the average use
_LEAST_SIZE = 1e-4


class Batch(NamedTuple):
    """The layer's input, which of its vectors are not padding, and what `loss` found."""

    z: Float[Array, "... dim"]
    mask: Array
    stats: Stats


def first_state(model: Model) -> tuple[Params, State]:
    """The parameters and the state that stand for exactly this model."""
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), model)
    steps, size = model.config.num_steps, model.config.codebook_size
    sizes = jnp.ones(steps, jnp.float32)
    return jax.tree.map(jnp.divide, model.params, _rates(model.params, sizes)), {
        "mean": model.mean,
        "scale": model.scale,
        "sizes": sizes,
        "offsets": jax.tree.map(jnp.zeros_like, model.params),
        "usage": jnp.ones((steps, size), jnp.float32),
    }


def weights(params: Params, offsets: Params, sizes: Float[Array, " steps"]) -> Params:
    """The model's weights."""
    rates = _rates(params, sizes)
    return jax.tree.map(lambda offset, rate, param: offset + rate * param, offsets, rates, params)


def next_state(
    state: State, params: Params, model: Model, batch: Batch, key: PRNGKeyArray, axis_name: Any
) -> State:
    """The state after a batch. With `axis_name`, it is the same on every device of that axis."""
    callers_axes = tuple(jax.tree.leaves(axis_name))
    psum = functools.partial(jax.lax.psum, axis_name=callers_axes)
    (errors, usage), size = psum(batch.stats.sums), model.config.codebook_size
    count = usage.counts[0].sum()
    share = 1 - jnp.exp(-count / (_MEMORY * size))  # of this batch in the running means

    def follow(old: Array, total: Array) -> Array:
        return old + share * (total / jnp.maximum(count, 1) - old)

    # What the first step has to code is the normalised input itself.
    squares = usage.squared_residuals.mean(axis=1)
    sizes = jnp.sqrt(follow(jnp.square(state["sizes"]), squares)).at[0].set(1)
    sizes = jnp.clip(sizes, _LEAST_SIZE, 1)
    recent = follow(state["usage"], usage.counts * size)
    rows = (batch.z - batch.stats.decoded) / model.scale, batch.stats.codes, batch.mask
    places, is_found = psum(
        sharding.per_device(
            lambda shared, own, axes: (_new_places(*shared, *own, axes=callers_axes + axes), ()),
            (model, key),
            rows,
        )[0]
    )
    is_revived = (recent < _UNUSED) & (is_found > 0)
    moved = _with_codebooks(model.params, is_revived, places)
    # New sizes change how fast the weights learn. The offsets keep the weights where they are.
    rates = _rates(params, sizes)
    new = {
        "mean": model.mean + model.scale * follow(jnp.zeros(()), usage.residuals[0]),
        "scale": model.scale * jnp.sqrt(jnp.maximum(follow(jnp.ones(()), squares[0]), 0.25)),
        "sizes": sizes,
        "offsets": jax.tree.map(lambda w, rate, param: w - rate * param, moved, rates, params),
        "usage": jnp.where(is_revived, 1.0, recent),
    }
    # A batch with a NaN, which loss scaling skips, must not spoil the state for good.
    is_sound = jnp.isfinite(errors.steps).all() & (new["scale"] > 1e-30)
    return {
        name: jax.tree.map(functools.partial(jnp.where, is_sound), value, unfreeze(state[name]))
        for name, value in new.items()
    }


def is_bound(axis_name: Any) -> bool:
    """Whether the caller is inside a `pmap` or `shard_map` with this axis."""
    try:
        jax.lax.axis_size(axis_name)
    except NameError:
        return False
    return True


def _rates(params: Params, sizes: Float[Array, " steps"]) -> Params:
    """How far each weight moves when its parameter moves by 1."""

    def rate(path: Any, leaf: Array) -> Array | float:
        names = [entry.key for entry in path]
        if names == ["first_codebook"]:
            return _CODEWORD_RATE
        size = sizes[1:].reshape(-1, *[1] * (leaf.ndim - 1))
        if names[-1].endswith("codebook"):
            return _CODEWORD_RATE * size
        # These two add to the codeword, so they must shrink with it. The others multiply it.
        return _KERNEL_RATE * (size if "from_context" in names or "bias" in names else 1.0)

    return jax.tree.map_with_path(rate, params)


def _new_places(
    model: Model,
    key: PRNGKeyArray,
    errors: Array,
    codes: Array,
    mask: Array,
    *,
    axes: tuple[Any, ...],
) -> tuple[dict[str, Array], Array]:
    """Where each codeword would go if it were unused, and whether this device found a place.

    It draws a vector, and goes beside the codeword that the vector chose, a little in the
    direction of the vector's error. So it splits a busy codeword, whatever the network makes of it.
    """
    steps, size = model.config.num_steps, model.config.codebook_size
    errors, codes = errors.reshape(-1, model.dim), codes.reshape(-1, steps).astype(jnp.int32)
    rows = jax.random.randint(key, (steps, size), 0, len(errors))
    is_found = mask.ravel()[rows] != 0
    if axes:  # each codeword has one device that draws for it
        owner = jnp.arange(size) % jax.lax.axis_size(axes)
        is_found &= owner == jax.lax.axis_index(axes)
    chosen, way = codes[rows, jnp.arange(steps)[:, None]], SHORT_WAY * errors[rows]
    places = {"first_codebook": jnp.asarray(model.params["first_codebook"])[chosen[0]] + way[0]}
    later = model.params.get("steps", {})
    for name in {"codebook", "preselector_codebook"} & later.keys():
        has_network = name.replace("codebook", "network") in later
        gain = codeword_gain(model.config, model.dim) if has_network else 1.0
        places[name] = jnp.take_along_axis(later[name], chosen[1:, :, None], 1) + way[1:] / gain
    zeros = jax.tree.map(jnp.zeros_like, places)
    return _choose(is_found, places, zeros), is_found.astype(jnp.int32)


def _with_codebooks(params: Params, is_moved: Array, places: dict[str, Array]) -> Params:
    flat = params.get("steps", {}) | {"first_codebook": params["first_codebook"]}
    flat |= _choose(is_moved, places, flat)
    return {"first_codebook": flat.pop("first_codebook")} | ({"steps": flat} if flat else {})


def _choose(condition: Array, new: dict[str, Array], old: Params) -> dict[str, Array]:
    """For each codebook in `new`, its codewords where the (steps, codewords) condition holds."""
    first, later = condition[0, :, None], condition[1:, :, None]
    return {
        name: jnp.where(first if name == "first_codebook" else later, new[name], old[name])
        for name in new
    }
