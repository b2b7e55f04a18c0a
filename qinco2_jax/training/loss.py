"""The one loss: a quick search for the codes, and then one pass through the network."""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Integer

from qinco2_jax.codec import forms, sharding
from qinco2_jax.codec.coding import encode_unchecked, reconstruct
from qinco2_jax.codec.model import Model, Params, network_only, normalize, preselector
from qinco2_jax.codec.network import CodebookNetwork
from qinco2_jax.codec.plan import EncodeArguments, EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.host.rows import checked_vectors

TRAINING_EFFORT = 0.09  # six candidates a step, as many as the tuned recipe scores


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


def loss(
    model: Model,
    x: Float[ArrayLike, "... dim"],
    *,
    mask: ArrayLike | None = None,
    step_weights: ArrayLike | None = None,
    **options: Unpack[EncodeArguments],
) -> tuple[Float[Array, ""], Stats]:
    """The loss that `train` lowers, as a pure function that is differentiable in the model.

    It encodes `x`, and adds up the error after each step and that of the pre-selector's guesses.
    Each is a mean over vectors and dimensions, in units of `model.scale`. The model's `mean` and
    `scale`, its lists and its product codes get no gradient, and the product codes are left out.

    Args:
        model: The quantizer.
        x: Vectors with any leading axes.
        mask: With those axes: false or 0 for a vector that is only padding.
        step_weights: A factor for each step's errors. By default all are 1.
        **options: The options of `encode`. The default is a quick search, `effort=0.09`. On a GPU
            or TPU the gradient's products are in bfloat16 too, unless `precision` is "float32".

    Returns:
        The loss, and statistics: `mse` in the data's units, `codes`, the `decoded` vectors, and
        `counts`, which says how often each step chose each codeword.
    """
    if not options.keys() & {"effort", "beam_size", "num_candidates", "budget"}:
        options["effort"] = TRAINING_EFFORT
    model, encoding = _learning_part(model), EncodeOptions(**options)
    x = checked_vectors(x, model.dim)
    mask = _factors("mask", mask, x.shape[:-1])
    step_weights = _factors("step_weights", step_weights, (encoding.code_width(model.config),))
    x = jnp.where(mask[..., None] != 0, x, model.mean)  # padding may hold anything, even NaN
    with jax.named_scope("encode"):
        codes = encode_unchecked(model, x, encoding)
    precision = encoding.gradient_precision(model.config, model.dim)

    def on_own_rows(shared: Any, batch: Any, _: Any) -> tuple[Any, Array]:
        (model, step_weights), (x, codes, mask) = shared, batch
        rows = normalize(model, x).reshape(-1, model.dim)
        codes = codes.reshape(-1, codes.shape[-1]).astype(jnp.int32)
        total, sums, x_hat = summed_loss(model, rows, codes, mask.ravel(), step_weights, precision)
        if precision != "float32":  # the compiler drops this if the caller does not use it
            x_hat = reconstruct(model, codes)
        return (total, sums), x_hat.reshape(x.shape)

    (total, sums), x_hat = sharding.per_device(on_own_rows, (model, step_weights), (x, codes, mask))
    count = jnp.maximum(mask.sum(), 1)
    mse = sums[0].steps[-1] / count * model.dim * jnp.square(model.scale)
    return total / count, Stats(mse, codes, x_hat * model.scale + model.mean, sums)


def summed_loss(
    model: Model,
    x: Float[Array, "rows dim"],
    codes: Int[Array, "rows width"],
    mask: Float[Array, " rows"],
    step_weights: Float[Array, " width"],
    precision: str,
) -> tuple[Float[Array, ""], tuple[Errors, Usage], Float[Array, "rows dim"]]:
    """The loss of normalised rows with these codes, its parts, and the rows' reconstructions."""
    reconstructions = reconstruct(model, codes, every_step=True, precision=precision)
    # What each step had to quantize. The pre-selector learns from it and does not steer it.
    before = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros_like(x)[None], reconstructions[:-1]]))
    residuals = x - before
    errors = jnp.square(x - reconstructions).mean(axis=-1) @ mask
    guess_errors = jnp.zeros(len(errors) - 1, jnp.float32)
    if "preselector_codebook" in model.params.get("steps", {}):
        module = preselector(model.config, model.dim, forms.current(precision))
        steps = jax.tree.map(lambda leaf: leaf[: len(guess_errors)], model.params["steps"])
        guesses = jax.vmap(functools.partial(_guess, module))(steps, codes.T[1:], before[1:])
        guess_errors = jnp.square(residuals[1:] - guesses).mean(axis=-1) @ mask
    size, counted = model.config.codebook_size, mask.astype(jnp.int32)
    usage = Usage(
        jax.vmap(lambda column: jax.ops.segment_sum(counted, column, size))(codes.T),
        mask @ residuals,
        mask @ jnp.square(residuals),
    )
    total = step_weights @ errors + step_weights[1:] @ guess_errors
    return total, (Errors(errors, guess_errors.sum()), usage), reconstructions[-1]


def _learning_part(model: Model) -> Model:
    """The model without product codes, and with no gradient into what is fitted and not learnt."""
    model = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), network_only(model))
    fixed = jax.lax.stop_gradient(model)
    lists = {"first_codebook": fixed.params["first_codebook"]} if model.config.num_lists else {}
    return dataclasses.replace(fixed, params=model.params | lists)


def _factors(name: str, given: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    factors = jnp.ones(shape, jnp.float32) if given is None else jnp.asarray(given, jnp.float32)
    if factors.shape != shape:
        raise InputError(f"{name} has shape {factors.shape}, but shape {shape} is needed.")
    return factors


def _guess(module: CodebookNetwork, step: Params, column: Array, context: Array) -> Array:
    """What one step's pre-selector expects its codes to add: g(c | x̂)."""
    codeword = forms.current().take(step["preselector_codebook"], column)
    if "preselector_network" not in step:
        return codeword
    return module.bind({"params": step["preselector_network"]})(codeword, context)
