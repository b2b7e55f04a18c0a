"""Encoding and decoding of rows that have been checked, under any JAX transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from qinco2_jax.codec import forms, modes, product, sharding, tiling
from qinco2_jax.codec.beam import BeamSearch
from qinco2_jax.codec.lengths import Lengths, is_used, is_valid
from qinco2_jax.codec.model import Model, network, normalize, widened
from qinco2_jax.codec.plan import EncodeOptions, plan_beam


@functools.partial(jax.jit, static_argnames=("options", "tile"))
def encode_unchecked(
    model: Model, x: Array, options: EncodeOptions, tile: int | None = None, lengths: Lengths = None
) -> Array:
    """`encode`, `tile` rows at a time. The default suits this machine."""
    config = model.config
    plans = plan_beam(config, options)
    tile_rows = tile or tiling.encode_tile(config, model.dim, options)
    form = forms.current(options.scoring_precision(config, model.dim))

    def encoder(model: Model) -> Callable[[tuple[Array, Lengths]], Array]:
        search = BeamSearch(model, plans, form)

        def encode_one(x: Array, lengths: Lengths) -> Array:
            found, length = search(x), None if lengths is None else lengths[0]
            if not options.product_steps(config):
                return search.codes(found, jnp.zeros_like(x, jnp.int32, shape=()), length)
            width = options.code_width(config)
            used = jnp.ones(width, bool) if lengths is None else is_used(lengths, width)
            best, rest = product.encode_best(
                model.params["product"],
                found.residuals,
                used[config.network_width :],
                form.bulk_precision,
            )
            return jnp.concatenate([search.codes(found, best, length), rest])

        def encode_tile(rows: tuple[Array, Lengths]) -> Array:
            codes = jax.vmap(encode_one)(normalize(model, rows[0]), rows[1])
            return codes.astype(config.code_dtype)

        return encode_tile

    @jax.custom_batching.custom_vmap
    def encode(model: Model, rows: tuple[Array, Lengths]) -> Array:
        return sharding.map_rows(encoder, model, rows, tile_rows)

    @encode.def_vmap
    @modes.usual()
    def encode_mapped(size: int, is_mapped: Any, model: Model, rows: Any) -> tuple[Array, bool]:
        # A caller's vmap becomes one more leading axis. Otherwise it would multiply the tile.
        if not any(jax.tree.leaves(is_mapped[0])):

            def with_axis(has_it: bool, array: Array) -> Array:
                return array if has_it else jax.lax.broadcast(array, (size,))

            return encode(model, jax.tree.map(with_axis, is_mapped[1], rows)), True
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        return jax.vmap(encode.fun, axes)(model, rows), True

    return encode(*jax.lax.stop_gradient((widened(model), (x, lengths))))


@functools.partial(jax.jit, static_argnames=("tile", "every_step"))
def decode_unchecked(
    model: Model,
    codes: Array,
    tile: int | None = None,
    lengths: Lengths = None,
    every_step: bool = False,
) -> Array:
    """`decode`, `tile` rows at a time. The default suits this machine."""
    width = codes.shape[-1]
    sizes = np.array(model.config.codebook_sizes[:width], np.int32)

    def decode_rows(model: Model, rows: tuple[Array, Lengths]) -> Array:
        codes, lengths = rows[0].astype(jnp.int32), rows[1]
        valid = (codes >= 0) & (codes < sizes)
        x_hat = reconstruct(model, jnp.where(valid, codes, 0), every_step, lengths=lengths)
        if lengths is not None:
            valid = (valid | ~is_used(lengths, width)) & is_valid(lengths, model.config, width)
        x_hat = jnp.where(valid.all(1, keepdims=True), x_hat * model.scale + model.mean, jnp.nan)
        return x_hat.swapaxes(0, 1) if every_step else x_hat

    tile = tile or tiling.decode_tile(model.config, model.dim)
    return sharding.map_rows(
        lambda model: functools.partial(decode_rows, model), widened(model), (codes, lengths), tile
    )


def reconstruct(
    model: Model,
    codes: Integer[Array, "rows width"],
    every_step: bool = False,
    precision: str = "float32",
    lengths: Lengths = None,
) -> Float[Array, "*width rows dim"]:
    """The normalised reconstruction: the last, or the one after each column.

    Beyond a row's length, its reconstruction stays as it is.
    """
    count, width = codes.shape
    used = None if lengths is None else is_used(lengths, width)
    if width > (split := model.config.network_width):
        x_hat = reconstruct(model, codes[:, :split], every_step, precision, lengths)
        used = None if used is None else used[:, split:]
        rest = product.decode(model.params["product"], codes[:, split:], used, every_step)
        return jnp.concatenate([x_hat, x_hat[-1] + rest]) if every_step else x_hat + rest
    form = forms.current(precision)
    module = network(model.config, model.dim, form)
    take = form.exact().take  # only the network's products are rounded
    first = take(model.params["first_codebook"], codes[:, 0])
    if width == 1:
        return first[None] if every_step else first

    def added_by(step: Any, column: Array, x_hat: Array) -> Array:
        codeword = take(step["codebook"], column)
        if "network" not in step:
            return codeword
        bound = module.bind({"params": step["network"]})
        if jax.export.is_symbolic_dim(count) or count > model.config.codebook_size:
            term = take(bound.codeword_term(step["codebook"]), column)
        else:
            term = bound.codeword_term(codeword)
        return bound.combine(codeword, term, bound.context_term(x_hat))

    def add_step(x_hat: Array, inputs: tuple[Any, Array, Any]) -> tuple[Array, Array | None]:
        step, column, counts = inputs
        added = added_by(step, column, x_hat)
        x_hat += added if counts is None else jnp.where(counts[:, None], added, 0)
        return x_hat, x_hat if every_step else None

    steps = jax.tree.map(lambda leaf: leaf[: width - 1], model.params["steps"])
    columns = jax.tree.map(lambda array: array[:, 1:].T, (codes, used))
    last, later = jax.lax.scan(add_step, first, (steps, *columns), unroll=form.unroll)
    return last if later is None else jnp.concatenate([first[None], later])
