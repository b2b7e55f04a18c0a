"""The one loss: a quick search for the codes, and then one pass through the network."""

import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Integer

from qinco2_jax.codec import forms, lengths, modes, sharding
from qinco2_jax.codec.checks import checked_batch
from qinco2_jax.codec.coding import encode_unchecked, reconstruct
from qinco2_jax.codec.compiling import quick_jit
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.lengths import Lengths, NumSteps
from qinco2_jax.codec.model import (
    Model,
    Network,
    Params,
    check_single,
    network_only,
    normalize,
    preselector,
)
from qinco2_jax.codec.plan import BeamArguments, EncodeOptions
from qinco2_jax.errors import InputError

TRAINING_EFFORT = 0.09  # six candidates a step, as many as the tuned recipe scores


class Batch(NamedTuple):
    """Vectors, how much each counts (0 for padding), and the lengths of their codes."""

    x: Float[Array, "... dim"]
    mask: Float[Array, "..."]
    lengths: Lengths = None


class Usage(NamedTuple):
    """Sums over vectors, for each column of the code, from which unused codewords are reset."""

    counts: Int[Array, "width size"]
    residuals: Float[Array, "width dim"]
    squared_residuals: Float[Array, "width dim"]


class Errors(NamedTuple):
    """Squared errors in normalised units, summed over vectors and averaged over dimensions."""

    steps: Float[Array, " width"]
    preselector: Float[Array, ""]


class Stats(NamedTuple):
    """What `loss` found on its way.

    Attributes:
        mse: The batch's squared error, summed over dimensions, in the data's units.
        codes: The vectors' codes, with their leading axes.
        decoded: What those codes decode to.
        sums: The totals that the trainer adds up over devices. They are not public.
    """

    mse: Float[Array, ""]
    codes: Integer[Array, "... width"]
    decoded: Float[Array, "... dim"]
    sums: tuple[Errors, Usage]

    @property
    def counts(self) -> Int[Array, "width size"]:
        """How often each step chose each codeword."""
        return self.sums[1].counts


@modes.usual()
def loss(
    model: Model,
    x: Float[ArrayLike, "... dim"],
    *,
    mask: ArrayLike | None = None,
    num_steps: NumSteps = None,
    step_weights: ArrayLike | None = None,
    **options: Unpack[BeamArguments],
) -> tuple[Float[Array, ""], Stats]:
    """The loss that `train` lowers, as a pure function that is differentiable in the model.

    It encodes `x`, and adds up the error after each step and that of the pre-selector's guesses.
    Each is a mean over vectors and dimensions, in units of `model.scale`. The model's `mean` and
    `scale`, its lists and its product codes get no gradient, and the product codes are left out.

    Args:
        model: The quantizer.
        x: Vectors with any leading axes.
        mask: With those axes: false or 0 for a vector that is only padding.
        num_steps: As for `encode`. A vector adds nothing to the steps beyond its own number.
            A number that reaches into the product codes counts as `network_steps`.
        step_weights: A factor for the errors of each step before the product codes. By default all
            are 1.
        **options: The options of `encode`. The default is a quick search, `effort=0.09`. On a GPU
            or TPU the gradient's products are in bfloat16 too, unless `precision` is "float32".

    Returns:
        The loss, and statistics: `mse` in the data's units, `codes`, the `decoded` vectors, and
        `counts`, which says how often each step chose each codeword.
    """
    if all(
        options.get(name) is None for name in ("effort", "beam_size", "num_candidates", "budget")
    ):
        options["effort"] = TRAINING_EFFORT
    check_single(model)
    x, mask = checked_batch(x, mask, model.dim)
    steps, own_lengths = _without_product_codes(num_steps, model.config, x.shape[:-1])
    model = _learning_part(model)
    encoding = EncodeOptions(num_steps=steps, **options)
    shape = (encoding.code_width(model.config),)
    weights = jnp.ones(shape) if step_weights is None else jnp.asarray(step_weights)
    if weights.shape != shape:
        raise InputError(f"step_weights has shape {weights.shape}, but shape {shape} is needed.")
    return loss_unchecked(model, Batch(x, mask, own_lengths), encoding, weights.astype(jnp.float32))


@quick_jit("encoding")
def loss_unchecked(
    model: Model,
    batch: Batch,
    encoding: EncodeOptions,
    step_weights: Float[Array, " width"],
    ceilings: Float[Array, " width"] | None = None,
) -> tuple[Float[Array, ""], Stats]:
    """`loss` of checked arguments. `summed_loss` explains `ceilings`."""
    config, is_real = model.config, batch.mask[..., None] != 0
    batch = batch._replace(x=jnp.where(is_real, batch.x, model.mean))  # padding may even be NaN
    with jax.named_scope("encode"):
        codes = encode_unchecked(model, batch.x, encoding, lengths=batch.lengths)
    precision, width = encoding.gradient_precision(config, model.dim), codes.shape[-1]

    def on_own_rows(shared: Any, own: tuple[Array, Batch], _: Any) -> tuple[Any, Array]:
        (model, step_weights, ceilings), (codes, batch) = shared, own
        rows = Batch(
            normalize(model, batch.x).reshape(-1, model.dim),
            batch.mask.ravel(),
            None if batch.lengths is None else batch.lengths.reshape(-1, 1),
        )
        codes = codes.reshape(-1, width).astype(jnp.int32)
        total, sums, x_hat = summed_loss(model, rows, codes, step_weights, precision, ceilings)
        if precision != "float32":  # the compiler drops this if the caller does not use it
            x_hat = reconstruct(model, codes, lengths=rows.lengths)
        error = jnp.square(rows.x - x_hat).sum(axis=1) @ rows.mask
        return (total, sums, error), x_hat.reshape(batch.x.shape)

    shared = model, step_weights, ceilings
    (total, sums, error), x_hat = sharding.per_device(on_own_rows, shared, (codes, batch))
    if batch.lengths is not None:  # a number of steps that is out of range shows as NaN
        is_wrong = is_real & ~lengths.is_valid(batch.lengths, config, width)
        x_hat = jnp.where(is_wrong, jnp.nan, x_hat)
        total, error = (value + jnp.where(is_wrong.any(), jnp.nan, 0) for value in (total, error))
    count = jnp.maximum(batch.mask.sum(), 1)
    mse = error / count * jnp.square(model.scale)
    return total / count, Stats(mse, codes, x_hat * model.scale + model.mean, sums)


def summed_loss(
    model: Model,
    batch: Batch,
    codes: Int[Array, "rows width"],
    step_weights: Float[Array, " width"],
    precision: str,
    ceilings: Float[Array, " width"] | None = None,
) -> tuple[Float[Array, ""], tuple[Errors, Usage], Float[Array, "rows dim"]]:
    """The loss of normalised rows with these codes, its parts, and the rows' reconstructions.

    A row whose error after a step is above that step's entry in `ceilings` counts for less in the
    gradient and in `Errors.steps`: for as much as makes its error equal to the ceiling.
    """
    x, width = batch.x, codes.shape[1]
    reconstructions = reconstruct(model, codes, True, precision, batch.lengths)
    # What each step had to quantize. The pre-selector learns from it and does not steer it.
    before = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros_like(x)[None], reconstructions[:-1]]))
    residuals = x - before
    errors = jnp.square(x - reconstructions).mean(axis=-1)
    guess_errors = jnp.zeros_like(errors)
    if "preselector_codebook" in model.params.get("steps", {}):
        module = preselector(model.config, model.dim, forms.current(precision))
        steps = jax.tree.map(lambda leaf: leaf[: width - 1], model.params["steps"])
        guesses = jax.vmap(functools.partial(_guess, module))(steps, codes.T[1:], before[1:])
        guess_errors = guess_errors.at[1:].set(jnp.square(residuals[1:] - guesses).mean(axis=-1))

    shares = jnp.broadcast_to(batch.mask, errors.shape)  # of each row in each step
    if batch.lengths is not None:
        shares *= lengths.is_used(batch.lengths, width).T
    count = functools.partial(jax.ops.segment_sum, num_segments=model.config.codebook_size)
    usage = Usage(
        jax.vmap(count)(shares.astype(jnp.int32), codes.T),
        *(jnp.einsum("sr,srd->sd", shares, part) for part in (residuals, jnp.square(residuals))),
    )
    terms = step_weights[:, None] * (errors + guess_errors)
    total = (shares * terms).sum()
    if ceilings is not None:
        shares *= ceilings[:, None] / jnp.maximum(jax.lax.stop_gradient(errors), ceilings[:, None])
        total = with_gradient_of((shares * terms).sum(), total)
    parts = Errors((shares * errors).sum(axis=1), (shares * guess_errors).sum())
    return total, (parts, usage), reconstructions[-1]


def with_gradient_of(source: Array, value: Array) -> Array:
    """`value`, whose gradient goes to `source` instead."""
    return jax.lax.stop_gradient(value) + (source - jax.lax.stop_gradient(source))


def _without_product_codes(
    num_steps: NumSteps, config: ModelConfig, leading: tuple[int, ...]
) -> tuple[int | None, Lengths]:
    """`lengths.parse`, with each code cut where its product codes begin. A wrong length stays."""
    steps, own = lengths.parse(num_steps, config, leading)
    if own is not None and config.product_steps:
        own = jnp.where(own <= config.code_width, jnp.minimum(own, config.network_width), own)
    return steps and min(steps, config.num_network_steps), own


def _learning_part(model: Model) -> Model:
    """The model without product codes, and with no gradient into what is fitted and not learnt."""
    model = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), network_only(model))
    return jax.lax.stop_gradient(model).with_trainable(model.trainable)


def _guess(module: Network, step: Params, column: Array, context: Array) -> Array:
    """What one step's pre-selector expects its codes to add: g(c | x̂)."""
    codeword = forms.current().take(step["preselector_codebook"], column)
    if "preselector_network" not in step:
        return codeword
    return module.bind({"params": step["preselector_network"]})(codeword, context)
