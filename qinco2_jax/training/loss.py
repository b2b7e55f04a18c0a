"""The loss for fixed codes: one pass through the network, whatever the search cost."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qinco2_jax.codec.beam import take
from qinco2_jax.codec.coding import reconstruct
from qinco2_jax.codec.model import Model, Params, preselector
from qinco2_jax.codec.network import CodebookNetwork


class Usage(NamedTuple):
    """Sums over vectors, for each column of the code, from which unused codewords are reset."""

    counts: Int[Array, "width size"]
    residuals: Float[Array, "width dim"]
    squared_residuals: Float[Array, "width dim"]


class Errors(NamedTuple):
    """Squared errors in normalised units, summed over vectors and averaged over dimensions."""

    steps: Float[Array, " width"]
    preselector: Float[Array, ""]


def loss_and_statistics(
    model: Model,
    x: Float[Array, "rows dim"],
    codes: Int[Array, "rows width"],
    mask: Float[Array, " rows"],
    step_weights: Float[Array, " width"],
) -> tuple[Float[Array, ""], tuple[Errors, Usage]]:
    """The weighted errors after every step, plus the pre-selector's, summed over masked rows."""
    reconstructions = reconstruct(model, codes, every_step=True)
    # What each step had to quantize. The pre-selector learns from it and does not steer it.
    before = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros_like(x)[None], reconstructions[:-1]]))
    residuals = x - before
    errors = jnp.square(x - reconstructions).mean(axis=-1) @ mask
    guess_errors = jnp.zeros(len(errors) - 1, jnp.float32)
    if "preselector_codebook" in model.params.get("steps", {}):
        guess = functools.partial(_guess, preselector(model.config, model.dim))
        guesses = jax.vmap(guess)(model.params["steps"], codes.T[1:], before[1:])
        guess_errors = jnp.square(residuals[1:] - guesses).mean(axis=-1) @ mask
    size, counted = model.config.codebook_size, mask.astype(jnp.int32)
    usage = Usage(
        jax.vmap(lambda column: jax.ops.segment_sum(counted, column, size))(codes.T),
        mask @ residuals,
        mask @ jnp.square(residuals),
    )
    loss = step_weights @ errors + step_weights[1:] @ guess_errors
    return loss, (Errors(errors, guess_errors.sum()), usage)


def _guess(module: CodebookNetwork, step: Params, column: Array, context: Array) -> Array:
    """What one step's pre-selector expects its codes to add: g(c | x̂)."""
    codeword = take(step["preselector_codebook"], column)
    if "preselector_network" not in step:
        return codeword
    return module.bind({"params": step["preselector_network"]})(codeword, context)
