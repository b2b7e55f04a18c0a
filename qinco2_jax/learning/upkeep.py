"""What the Flax layer changes besides its parameters, once for each batch.

Its state is a dictionary of arrays. Flax and Orbax restore only into the same keys and shapes, so
those never change, and two of the arrays also hold a number about the whole stream.

    mean, scale   the model's. When they change, every codeword moves along.
    offsets       a tree like the parameters, which is added to them (see `layer.py`)
    sizes         (steps,): the deviation of what each step has to code, in units of `scale`. For
                  the first step that is always 1, and its entry has the streak added.
    usage         (steps, codewords): how often each was chosen of late, where the first row's
                  average is the usual misfit. All are 0 while the layer waits for a real batch.

One measure decides what a batch does. Its *misfit* says how far its codes and its power are from
the usual ones, and is about 1 for a random sample of all the data. A batch whose misfit is well
above the usual one teaches little. Such batches in a row, all loud or all quiet, are a *streak*.

A streak that goes on is a lasting change, and the mean and the scale jump to it. A streak that ends
shows that batches differ, as when each has its own gain or speaker, and raises the usual misfit.
A few such batches say little about the data, so the running means then slow down.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qinco2_jax.codec.compiling import quick_jit
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, Params
from qinco2_jax.learning import revival, start
from qinco2_jax.learning.loss import Batch, Stats
from qinco2_jax.learning.revival import Axes, shortened

State = dict[str, Any]

# These were tuned on an autoencoder of images, under Adam at 0.003. The rates are powers of two, so
# that dividing a weight by one loses nothing.
_CODEWORD_RATE = 16.0
_KERNEL_RATE = 2.0
_MEMORY = 16  # the running means cover at least so many vectors for each codeword
_SLOWEST, _QUICKEST = 0.005, 0.25  # a batch's share in them
_FOLLOWING = 0.1  # and its largest share in the mean and the scale
_UNUSED = 0.1  # a codeword is revived below this share of the average use
_OUTLYING = 4.0  # times the usual size, beyond which a vector or an error counts for less
_LEAST_SIZE, _REACH = 1e-4, 1e6  # in units of `scale`, so that no square underflows or overflows

# These were tuned on made-up streams with gains, speakers, pauses and drifts.
_TOLERANCE = 2.0  # times the usual misfit, beyond which a batch counts for less
_SHARPNESS = 8  # how quickly its weight then falls, since a strange gradient upsets Adam for long
_PATIENCE = 3  # batches that a streak must last for each doubling of the misfit
_FALL = 0.997  # of the usual misfit with each batch
_RISE, _MOST_RISE = 0.08, 8.0  # a streak of n batches that ends raises it by n² times the first


def is_live(batch: Batch, axes: Axes) -> Bool[Array, ""]:
    """Whether a batch can teach: it is finite, and not one vector over and over, as silence is."""
    is_real, leading = batch.mask[..., None] != 0, tuple(range(batch.x.ndim - 1))
    top, negated_bottom = (
        jax.lax.pmax(jnp.where(is_real, side, -jnp.inf).max(axis=leading), axes)
        for side in (batch.x, -batch.x)
    )
    size, faults = jax.lax.psum((is_real.sum(), (is_real & ~jnp.isfinite(batch.x)).sum()), axes)
    return (faults == 0) & ((top + negated_bottom > 0).any() | (size == 1))


def within_reach(model: Model, x: Array) -> Array:
    """`x`, without the values that are so far out that the loss would overflow."""
    return jnp.clip(x, model.mean - _REACH * model.scale, model.mean + _REACH * model.scale)


def ceilings(state: State) -> Float[Array, " steps"]:
    """The squared error after each step beyond which a vector counts for less."""
    sizes = jnp.append(1, state["sizes"][1:])
    return jnp.square(_OUTLYING * jnp.append(sizes[1:], sizes[-1]))


@quick_jit("is_new")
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
    is_real: Array,
    key: PRNGKeyArray,
    axes: Axes,
) -> State:
    """`state`, unless it waits for a real batch and this is one. Then a new state from that."""

    def from_batch() -> State:
        sample, mask = revival.shared_sample(batch, start.enough_rows(config), key, axes)
        # The caller's key may differ between devices, which must all start alike.
        model = start.init_unchecked(jax.random.key(0), config, sample, mask, None)
        new = first_state(model, is_new=True)[1]
        new["usage"] = jnp.ones_like(new["usage"])  # however poor, it waits no more
        return new | {"offsets": _offsets(model.params, params, new["sizes"])}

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
    key: PRNGKeyArray,
    axes: Axes,
) -> tuple[State, Float[Array, ""]]:
    """The state after a live batch, and the batch's weight. All devices of `axes` get the same."""
    steps, size = model.config.num_steps, model.config.codebook_size
    sums = jax.lax.psum((stats.sums[0].steps, stats.counts), axes)
    errors, uses = (jnp.pad(a, [(0, steps - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in sums)
    counts, usual = uses.sum(axis=1), state["usage"][0].mean()
    errors, uses = errors / jnp.maximum(counts, 1), uses * size / jnp.maximum(counts, 1)[:, None]
    usage = state["usage"] / state["usage"].mean(axis=1, keepdims=True)
    # The batch's largest share in each step's running means. A step that none reached has none.
    most = jnp.minimum(-jnp.expm1(-counts / (_MEMORY * size)), _QUICKEST)

    center, variance = _moments(model, batch, axes)
    power, has_spread = jnp.square(center).mean() + variance, counts[0] > 1
    # Pearson's chi-squared for each codeword, of no more vectors than the running means take in
    squares = jnp.square(uses - usage) / jnp.maximum(usage, _UNUSED)
    chi_squared = (squares.mean(axis=1) * most * _MEMORY).mean(where=counts > 0)
    misfit = jnp.array([chi_squared, power, 1 / jnp.where(has_spread, variance, power)]).max()
    fit = jnp.minimum(_TOLERANCE * usual / misfit, 1)

    # The sample of `init` has a power of 1, and rounding must not choose its side.
    side, streak = jnp.sign(power - 0.9999) * (fit < 1), state["sizes"][0] - 1
    # Single vectors have no scale to jump to, so their streaks end at once.
    ended = jnp.where((side * streak > 0) & has_spread, 0, streak)
    streak += side - ended
    # The further off a streak is, the likelier it is a pause or a fault, and the longer it must be.
    has_changed = jnp.abs(streak) >= usual + _PATIENCE * jnp.log2(misfit)
    usual = jnp.maximum(usual * (_FALL + jnp.minimum(_RISE * ended**2, _MOST_RISE)), 1)

    trust, weight = jnp.minimum(_TOLERANCE / usual, 1) ** 2, fit**_SHARPNESS
    shares = fit * jnp.clip(trust * most, _SLOWEST, most)
    follow = weight * jnp.clip(trust * _FOLLOWING, _SLOWEST, most[0])
    later = jnp.sqrt(_toward(jnp.square(state["sizes"][1:]), errors[:-1], shares[:-1]))
    sizes = jnp.append(1 + jnp.where(has_changed, 0, streak), jnp.clip(later, _LEAST_SIZE, 1))
    usage = _toward(usage, uses, shares[:, None])

    is_unused = (usage * _worth(model, usage) < _UNUSED) & (shares[:, None] > 0)
    longest = jnp.sqrt(ceilings(state))
    moved, is_moved = revival.revived(model, batch, stats, is_unused, longest, key, axes)
    usage = jnp.where(is_moved, 1, usage)
    growth = jnp.sqrt(jnp.where(has_changed, variance, _toward(1, power, follow)))
    return {
        "mean": model.mean + model.scale * jnp.where(has_changed, 1, follow) * center,
        "scale": jnp.maximum(model.scale * growth, jnp.finfo(jnp.float32).tiny),
        "sizes": sizes,
        # New sizes change how fast the weights learn. The offsets keep the weights where they are.
        "offsets": _offsets(moved, params, sizes),
        "usage": usage / usage[0].mean() * usual,
    }, weight


def _toward(old: Array | float, new: Array, share: Array) -> Array:
    return old + share * (new - old)


def _worth(model: Model, usage: Float[Array, "steps size"]) -> Float[Array, "steps size"]:
    """What a use of each codeword counts for. Loud vectors are rare, but dear if coded badly."""
    later = [model.params["steps"]["codebook"]] if "steps" in model.params else []
    powers = jnp.square(jnp.concat([model.params["first_codebook"][None], *later])).mean(axis=2)
    return jnp.fmax(powers / (powers * usage).mean(axis=1, keepdims=True), 1)


def _moments(model: Model, batch: Batch, axes: Axes) -> tuple[Array, Array]:
    """The batch's mean and variance in the model's units. An outlier counts for little."""
    is_real = batch.mask[..., None] != 0
    count = jax.lax.psum(is_real.sum(), axes)

    def average(rows: Array) -> Array:
        return jax.lax.psum(rows.sum(axis=tuple(range(rows.ndim - 1)), where=is_real), axes) / count

    x = (batch.x - model.mean) / model.scale
    typical = jnp.exp(average(jnp.log1p(jnp.square(x).mean(axis=-1, keepdims=True))) / 2)
    x = shortened(x, _OUTLYING * typical)
    center = average(x)
    return center, average(jnp.square(x - center)).mean()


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
