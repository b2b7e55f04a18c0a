"""What the Flax layer changes besides its parameters, once for each batch.

Its state is a dictionary of arrays. Users store it, so its keys and shapes never change.

    mean, scale   the model's. They follow the input, which drifts as its encoder learns.
    sizes         (steps,): the deviation of what each step has to code, in units of `scale`. For
                  the first step that is always 1, so its entry also holds a count (see `_split`).
    offsets       a tree like the parameters, which is added to them (see `layer.py`)
    usage         (steps, codewords): how often each was chosen of late, where 1 is the average.
                  All are 0 while the layer waits for a real batch to start from.

No single batch can do much harm. An ordinary one moves each quantity by a bounded step. A *strange*
one, which is far louder or quieter than usual, teaches little. Several loud or quiet ones in a row
are a lasting change, and then the mean and the scale jump to theirs. The codewords move along, and
so keep what they have learnt.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, Params
from qinco2_jax.learning import revival, start
from qinco2_jax.learning.loss import Batch, Stats
from qinco2_jax.learning.survey import OUTLYING, Axes, Extent, Survey

State = dict[str, Any]

# These were tuned on an autoencoder of images, under Adam at 0.003. The rates are powers of two, so
# that dividing a weight by one loses nothing.
_CODEWORD_RATE = 16.0
_KERNEL_RATE = 2.0
_MEMORY = 16  # the running means cover about so many vectors for each codeword
_UNUSED = 0.1  # a codeword is revived below this share of the average use
_LEAST_SIZE = 1e-4

_MOST_SHARE = 0.25  # of one batch in the running means
_MOST_GROWTH = 2.0  # of a usual squared error, in one batch
_MOST_MOVE = 0.2  # of the codewords in one batch, as a share of what the last step has to code
_PATIENCE = 4  # strange batches in a row that make a lasting change
_STRANGE_SHARE = 0.1  # of what an ordinary batch would teach
_LEAST_SCALE = 1e-30


def ceilings(state: State) -> Float[Array, " steps"]:
    """The squared error after each step beyond which a vector counts for less."""
    sizes = _split(state)[0]
    return jnp.square(OUTLYING * jnp.append(sizes[1:], sizes[-1]))


def first_state(model: Model, is_new: bool = False) -> tuple[Params, State]:
    """The parameters and the state that stand for exactly this model.

    A new model comes from `init`, and knows its sample too well for its sizes to be trusted. If the
    sample was so poor that nothing was left for the last step, the state waits for a real batch.
    """
    model = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.float32), model)  # a copy, to be donated
    sizes, shape = _likely_sizes(model), (model.config.num_steps, model.config.codebook_size)
    is_blank = ~model.params["first_codebook"].any()
    is_waiting = is_new & (is_blank | (sizes[-1] <= 2 * _LEAST_SIZE))
    sizes = jnp.ones_like(sizes) if is_new else sizes
    return jax.tree.map(jnp.divide, model.params, _rates(model.params, sizes)), {
        "mean": model.mean,
        "scale": model.scale,
        "sizes": sizes,
        "offsets": jax.tree.map(jnp.zeros_like, model.params),
        "usage": jnp.where(is_waiting, 0, jnp.ones(shape, jnp.float32)),
    }


def started(
    state: State,
    params: Params,
    config: ModelConfig,
    batch: Batch,
    found: Extent,
    key: PRNGKeyArray,
    axes: Axes,
) -> State:
    """`state`, unless it waits for a real batch and this is one. Then a new state from that."""

    def from_batch() -> State:
        sample, mask = revival.shared_sample(batch, start.enough_rows(config), key, axes)
        # The caller's key may differ between devices, which must all start alike.
        model = start.init_unchecked(jax.random.key(0), config, sample, mask, None)
        new = first_state(model, is_new=True)[1]
        new["usage"] = jnp.ones_like(new["usage"])  # however small this batch is, it waits no more
        return new | {"offsets": _offsets(model.params, params, new["sizes"])}

    is_real = found.is_finite & (found.range > 0)
    return jax.lax.cond(is_real & ~state["usage"].any(), from_batch, lambda: state)


def weights(params: Params, offsets: Params, sizes: Float[Array, " steps"]) -> Params:
    """The model's weights."""
    rates = _rates(params, sizes)
    return jax.tree.map(lambda offset, rate, param: offset + rate * param, offsets, rates, params)


def next_state(
    state: State,
    params: Params,
    model: Model,
    batch: Batch,
    stats: Stats,
    verdict: Survey,
    key: PRNGKeyArray,
    axes: Axes,
) -> State:
    """The state after a batch. It is the same on every device of `axes`."""
    steps, size = model.config.num_steps, model.config.codebook_size
    sums = jax.lax.psum((stats.sums[0].steps, stats.counts), axes)
    errors, uses = (jnp.pad(a, [(0, steps - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in sums)
    counts = uses.sum(axis=1)
    # The batch's share in each step's running means. A step that no vector reached has none.
    shares = jnp.minimum(-jnp.expm1(-counts / (_MEMORY * size)), _MOST_SHARE)
    shares, counts = (
        shares * verdict.variety * (1 - verdict.strangeness * (1 - _STRANGE_SHARE)),
        jnp.maximum(counts, 1),
    )

    usual = jnp.square(state["sizes"][1:])  # a step has to code the error of the one before
    followed = usual + shares[:-1] * (errors[:-1] / counts[:-1] - usual)
    later = jnp.clip(jnp.sqrt(jnp.minimum(followed, _MOST_GROWTH * usual)), _LEAST_SIZE, 1)
    old_sizes, strange = _split(state)
    strange = jnp.where(strange * verdict.evidence > 0, strange, 0) + verdict.evidence
    sizes = jnp.append(1 + jnp.clip(strange, -_PATIENCE, _PATIENCE), later)

    usage = state["usage"] + shares[:, None] * (uses * (size / counts[:, None]) - state["usage"])
    is_unused, most = (usage < _UNUSED) & (shares[:, None] > 0), jnp.sqrt(ceilings(state))
    moved, is_moved = revival.revived(model, batch, stats, is_unused, most, key, axes)
    shift, growth = _drift(verdict, shares[0], _MOST_MOVE * old_sizes[-1], strange)
    new = {
        "mean": model.mean + model.scale * shift,
        "scale": jnp.maximum(model.scale * growth, _LEAST_SCALE),
        "sizes": sizes,
        # New sizes change how fast the weights learn. The offsets keep the weights where they are.
        "offsets": _offsets(moved, params, sizes),
        "usage": jnp.where(is_moved, 1, usage),
    }
    is_sound = (verdict.variety > 0) | (verdict.evidence != 0)
    is_sound &= jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(new)]).all()
    new = jax.tree.map(lambda value, old: value.astype(old.dtype), new, state)
    return jax.tree.map(functools.partial(jnp.where, is_sound), new, state)


def _drift(verdict: Survey, share: Array, most: Array, strange: Array) -> tuple[Array, Array]:
    """What to add to the mean, in units of `scale`, and the factor for the scale."""
    shift, growth = share * verdict.usual.mean, jnp.log1p(share * (verdict.usual.power - 1)) / 2
    allowed = most / jnp.maximum(jnp.sqrt(jnp.square(shift).mean() + growth**2), most)
    # A small batch tells the new mean and scale poorly, so it takes them only a part of the way.
    jump = (jnp.abs(strange) >= _PATIENCE) * verdict.strangeness
    power = (1 - jump) + jump * verdict.own.power
    growth = jnp.exp(allowed * growth) * jnp.sqrt(jnp.maximum(power, _LEAST_SIZE**2))
    return allowed * shift + jump * verdict.own.mean, growth


def _split(state: State) -> tuple[Float[Array, " steps"], Float[Array, ""]]:
    """The steps' sizes, and how many strange batches came in a row: loud if positive, or quiet.

    The count is stored as an addition to the first size, which is always 1.
    """
    return jnp.append(1, state["sizes"][1:]), state["sizes"][0] - 1


def _likely_sizes(model: Model) -> Float[Array, " steps"]:
    """`sizes` from the weights alone: a step has to code at least what it and the later ones add.

    They are powers of two, as the rates are.
    """
    if not (steps := model.params.get("steps")):
        return jnp.ones(1, jnp.float32)
    name = "preselector_codebook" if "preselector_codebook" in steps else "codebook"
    added = (steps[name] * revival.gain(model, name)).var(axis=1).mean(axis=1)
    # What the last step leaves is unknown. It is taken to equal what that step adds.
    sizes = jnp.sqrt(jax.lax.cumsum(added, reverse=True) + added[-1])
    exponents = jnp.round(jnp.log2(jnp.clip(sizes, _LEAST_SIZE, 1))).astype(jnp.int32)
    return jnp.ldexp(jnp.float32(1), jnp.append(0, exponents))


def _offsets(weights: Params, params: Params, sizes: Float[Array, " steps"]) -> Params:
    """Those with which the parameters stand for these weights."""
    rates = _rates(params, sizes)
    return jax.tree.map(lambda weight, rate, param: weight - rate * param, weights, rates, params)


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
