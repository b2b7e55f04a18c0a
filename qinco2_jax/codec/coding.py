"""Encoding and decoding of rows that have been checked, under any JAX transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from qinco2_jax.codec import forms, product, sharding, tiling
from qinco2_jax.codec.beam import BeamSearch
from qinco2_jax.codec.model import Model, network, normalize, widened
from qinco2_jax.codec.plan import EncodeOptions, plan_beam


@functools.partial(jax.jit, static_argnames=("options", "tile"))
def encode_unchecked(
    model: Model, x: Array, options: EncodeOptions, tile: int | None = None
) -> Array:
    """`encode`, `tile` rows at a time. The default suits this machine."""
    config = model.config
    plans = plan_beam(config, options)
    tile_rows = tile or tiling.encode_tile(config, model.dim, options)
    form = forms.current(options.scoring_precision(config, model.dim))

    def encoder(model: Model) -> Callable[[Array], Array]:
        search = BeamSearch(model, plans, form)

        def encode_one(x: Array) -> Array:
            found = search(x)
            if not (num_groups := options.product_steps(config)):
                return search.codes(found, jnp.zeros_like(x, jnp.int32, shape=()))
            best, rest = product.encode_best(
                model.params["product"], found.residuals, num_groups, form.bulk_precision
            )
            return jnp.concatenate([search.codes(found, best), rest])

        return lambda rows: jax.vmap(encode_one)(normalize(model, rows)).astype(config.code_dtype)

    @jax.custom_batching.custom_vmap
    def encode(model: Model, x: Array) -> Array:
        return sharding.map_rows(encoder, model, x, tile_rows)

    @encode.def_vmap
    def encode_mapped(_: int, is_mapped: list[Any], model: Model, x: Array) -> tuple[Array, bool]:
        # A caller's vmap becomes one more leading axis. Otherwise it would multiply the tile.
        if not any(jax.tree.leaves(is_mapped[0])):
            return encode(model, x), True
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        return jax.vmap(encode.fun, axes)(model, x), True

    return encode(*jax.lax.stop_gradient((widened(model), x)))


@functools.partial(jax.jit, static_argnames="tile")
def decode_unchecked(model: Model, codes: Array, tile: int | None = None) -> Array:
    """`decode`, `tile` rows at a time. The default suits this machine."""
    sizes = np.array(model.config.codebook_sizes[: codes.shape[-1]], np.int32)

    def decode_rows(model: Model, rows: Array) -> Array:
        rows = rows.astype(jnp.int32)
        valid = (rows >= 0) & (rows < sizes)
        x_hat = reconstruct(model, jnp.where(valid, rows, 0))
        return jnp.where(valid.all(1, keepdims=True), x_hat * model.scale + model.mean, jnp.nan)

    tile = tile or tiling.decode_tile(model.config, model.dim)
    return sharding.map_rows(
        lambda model: functools.partial(decode_rows, model), widened(model), codes, tile
    )


def reconstruct(
    model: Model,
    codes: Integer[Array, "rows width"],
    every_step: bool = False,
    precision: str = "float32",
) -> Float[Array, "*width rows dim"]:
    """The normalised reconstruction: the last, or the one after each of the network's steps."""
    if codes.shape[1] > (split := model.config.network_width):
        x_hat = reconstruct(model, codes[:, :split], every_step, precision)
        return (
            x_hat
            if every_step
            else x_hat + product.decode(model.params["product"], codes[:, split:])
        )
    module, (count, width) = network(model.config, model.dim, forms.current(precision)), codes.shape
    take = forms.current().take  # only the network's products are rounded
    first = take(model.params["first_codebook"], codes[:, 0])
    if width == 1:
        return first[None] if every_step else first

    def add_step(x_hat: Array, inputs: tuple[Any, Array]) -> tuple[Array, Array | None]:
        step, column = inputs
        codeword = take(step["codebook"], column)
        if "network" not in step:
            return x_hat + codeword, x_hat + codeword if every_step else None
        bound = module.bind({"params": step["network"]})
        if count > model.config.codebook_size:
            term = take(bound.codeword_term(step["codebook"]), column)
        else:
            term = bound.codeword_term(codeword)
        x_hat += bound.combine(codeword, term, bound.context_term(x_hat))
        return x_hat, x_hat if every_step else None

    steps = jax.tree.map(lambda leaf: leaf[: width - 1], model.params["steps"])
    last, later = jax.lax.scan(add_step, first, (steps, codes[:, 1:].T))
    return last if later is None else jnp.concatenate([first[None], later])
