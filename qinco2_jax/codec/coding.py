"""`encode` and `decode`: pure functions that work under any JAX transformation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer

from qinco2_jax.codec import checks, tiling
from qinco2_jax.codec.beam import BeamSearch, take
from qinco2_jax.codec.model import Model, network, normalize
from qinco2_jax.codec.plan import SearchOptions, plan_search


def encode(
    model: Model,
    x: Float[ArrayLike, "... dim"],
    *,
    effort: float | None = None,
    beam_size: int | None = None,
    num_candidates: int | None = None,
    budget: int | None = None,
    num_steps: int | None = None,
    precision: str = "float32",
) -> Integer[Array, "... width"]:
    """Compresses vectors to codes. The options are static.

    A NumPy input is checked for NaN and infinity. A JAX array is not, since that would make the
    device wait: such a row gets arbitrary codes, and the other rows are unaffected.

    Args:
        model: The quantizer.
        x: Vectors in the training data's units, with any leading axes.
        effort: Trades speed for quality; time is about proportional to it. The default, 1,
            matches the error of the paper's A = 16, B = 32.
        beam_size: Hypotheses kept after each step (B). 1 is greedy search.
        num_candidates: Codewords scored for each hypothesis (A), as in the paper. 0 scores all.
        budget: Instead of `num_candidates`: (hypothesis, codeword) pairs scored in all, each step.
        num_steps: Gives a shorter code than the model's.
        precision: "bfloat16" scores candidates faster on GPUs and TPUs. The codes decode as usual.

    Returns:
        Codes of type `model.config.code_dtype`. An IVF model's begin with the list number.
    """
    options = SearchOptions(
        effort=effort,
        beam_size=beam_size,
        num_candidates=num_candidates,
        budget=budget,
        num_steps=num_steps,
        precision=precision,
    )
    array = checks.as_array(x)
    checks.check_vector_shape(array, model.dim)
    if not isinstance(array, jax.Array):
        array = checks.read_rows(np.reshape(array, (-1, model.dim))).reshape(array.shape)
    return encode_unchecked(model, array, options)


def decode(model: Model, codes: Integer[ArrayLike, "... width"]) -> Float[Array, "... dim"]:
    """Reconstructs vectors from codes, or from their first columns, at full float32 precision.

    It is differentiable in the model. A code out of range raises an error if `codes` is a NumPy
    array, and makes its row NaN if it is a JAX array.
    """
    array = checks.as_array(codes)
    checks.check_code_shape(array, model.config)
    if not isinstance(array, jax.Array):
        rows = np.reshape(array, (-1, array.shape[-1]))
        array = checks.read_codes(rows, model.config).reshape(array.shape)
    return decode_unchecked(model, array)


@functools.partial(jax.jit, static_argnames=("options", "tile"))
def encode_unchecked(
    model: Model, x: Array, options: SearchOptions, tile: int | None = None
) -> Array:
    """`encode`, `tile` rows at a time. The default suits this machine."""
    config = model.config
    plans = plan_search(config, options)
    tile_rows = tile or tiling.encode_tile(config, model.dim, options)

    @jax.custom_batching.custom_vmap
    def search(model: Model, x: Array) -> Array:
        search_rows = jax.vmap(BeamSearch(model, plans, options.precision))
        codes = tiling.map_tiles(
            lambda rows: search_rows(normalize(model, rows)).astype(config.code_dtype),
            x.reshape(-1, model.dim),
            tile_rows,
        )
        return codes.reshape(*x.shape[:-1], 1 + len(plans))

    @search.def_vmap
    def search_mapped(_: int, is_mapped: list[Any], model: Model, x: Array) -> tuple[Array, bool]:
        # A caller's vmap becomes one more leading axis. Otherwise it would multiply the tile.
        if not any(jax.tree.leaves(is_mapped[0])):
            return search(model, x), True
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        return jax.vmap(search.fun, axes)(model, x), True

    return search(*jax.lax.stop_gradient((model, x)))


@functools.partial(jax.jit, static_argnames="tile")
def decode_unchecked(model: Model, codes: Array, tile: int | None = None) -> Array:
    """`decode`, `tile` rows at a time. The default suits this machine."""
    sizes = np.array(model.config.codebook_sizes[: codes.shape[-1]], np.int32)

    def decode_rows(rows: Array) -> Array:
        rows = rows.astype(jnp.int32)
        valid = (rows >= 0) & (rows < sizes)
        x_hat = reconstruct(model, jnp.where(valid, rows, 0))
        return jnp.where(valid.all(1, keepdims=True), x_hat * model.scale + model.mean, jnp.nan)

    tile = tile or tiling.decode_tile(model.config, model.dim)
    x_hat = tiling.map_tiles(decode_rows, codes.reshape(-1, len(sizes)), tile)
    return x_hat.reshape(*codes.shape[:-1], model.dim)


def reconstruct(
    model: Model, codes: Integer[Array, "rows width"], every_step: bool = False
) -> Float[Array, "*width rows dim"]:
    """The normalised reconstruction: the last, or the one after every step."""
    module, (count, width) = network(model.config, model.dim), codes.shape
    first = take(jnp.asarray(model.params["first_codebook"]), codes[:, 0])
    if width == 1:
        return first[None] if every_step else first

    def add_step(x_hat: Array, inputs: tuple[Any, Array]) -> tuple[Array, Array | None]:
        step, column = inputs
        bound, codeword = module.bind({"params": step["network"]}), take(step["codebook"], column)
        if count > model.config.codebook_size:
            term = take(bound.codeword_term(step["codebook"]), column)
        else:
            term = bound.codeword_term(codeword)
        x_hat += bound.combine(codeword, term, bound.context_term(x_hat))
        return x_hat, x_hat if every_step else None

    steps = jax.tree.map(lambda leaf: leaf[: width - 1], model.params["steps"])
    last, later = jax.lax.scan(add_step, first, (steps, codes[:, 1:].T))
    return last if later is None else jnp.concatenate([first[None], later])
