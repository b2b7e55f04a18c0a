"""Encoding and decoding of rows that have been checked, under any JAX transformation."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from qinco2_jax.codec import forms, modes, product, sharding, tabled, tiling
from qinco2_jax.codec.beam import BeamSearch, Found
from qinco2_jax.codec.compiling import quick_jit
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.lengths import Lengths, is_used, is_valid
from qinco2_jax.codec.model import Model, network, normalize, widened
from qinco2_jax.codec.nearness import squares
from qinco2_jax.codec.plan import EncodeOptions, StepPlan, num_finalists, plan_beam, widen

_ALL_ROWS = 2**31 - 1
_ADDED_AT_ONCE = 8  # plain codewords that a CPU adds in one pass over its rows


class _Rows(NamedTuple):
    """Vectors, and perhaps the length and the list of each."""

    x: Float[Array, "... dim"]
    lengths: Lengths = None
    lists: Integer[Array, "... 1"] | None = None


@quick_jit("options", "tile")
def encode_unchecked(
    model: Model,
    x: Array,
    options: EncodeOptions,
    tile: int | None = None,
    lengths: Lengths = None,
    lists: Integer[Array, "... 1"] | None = None,
    tables: tabled.Tables | None = None,
) -> Array:
    """`encode`, `tile` rows at a time. The default suits this machine.

    `lists` gives each vector its list, in place of the nearest one. `tables` is the result of
    `search_tables`, for several calls to share.
    """
    config = model.config

    def finish(model: Model, search: BeamSearch, found: Found, row: _Rows) -> Array:
        if not options.product_steps(config):
            return search.codes(found, jnp.zeros_like(row.x, jnp.int32, shape=()), row.lengths)
        weights, used = model.params["product"], _used_groups(config, options, row.lengths)
        best, rest = product.encode_best(weights, found.residuals, used, search.form)
        return jnp.concatenate([search.codes(found, best, row.lengths), rest])

    rows = _Rows(x, lengths, None if lists is None else lists.astype(jnp.int32))
    return _search_rows(finish, (model, tables), rows, options, 1, tile)


@quick_jit("steps")
def search_tables(model: Model, steps: int) -> tabled.Tables:
    """The tables for so many plans."""
    has_lists = bool(model.config.num_lists)
    return tabled.tables(tabled.codebooks(widened(model).params, has_lists, steps))


@quick_jit("options", "top_k")
def best_codes(
    model: Model,
    x: Array,
    options: EncodeOptions,
    top_k: int,
    lengths: Lengths = None,
    tables: tabled.Tables | None = None,
) -> tuple[Integer[Array, "... top_k width"], Float[Array, "... top_k"]]:
    """The best different codes that one search finds, best first, and their squared errors.

    The search is that of the options, widened only if it would end with too few codes. The errors
    are in the data's units, with the search's roundings. They do not hold for shorter `lengths`.
    """
    config = model.config

    def finish(model: Model, search: BeamSearch, found: Found, row: _Rows) -> Any:
        places = jnp.zeros_like(row.x, jnp.int32, shape=()) + jnp.arange(top_k, dtype=jnp.int32)
        rest, errors = jnp.zeros((top_k, 0), jnp.int32), squares(found.residuals[:top_k])
        if options.product_steps(config):
            used = _used_groups(config, options, row.lengths)
            places, rest, errors = product.encode_several(
                model.params["product"], found.residuals, used, search.form, top_k
            )
        codes = jax.vmap(lambda place: search.codes(found, place, row.lengths))(places)
        return jnp.hstack([codes, rest]), errors * jnp.square(model.scale)

    return _search_rows(finish, (model, tables), _Rows(x, lengths), options, top_k)


@quick_jit("options", "top_k")
def top_codes(
    model: Model, x: Array, options: EncodeOptions, top_k: int, lengths: Lengths = None
) -> Integer[Array, "... top_k width"]:
    """`best_codes`, led by the code of `encode_unchecked`, which a widened search may not be."""
    config, (codes, _) = model.config, best_codes(model, x, options, top_k, lengths)
    finalists, plans = _plans_for(config, options, top_k, lengths)
    usual = plan_beam(config, options)
    if options.product_steps(config):
        is_same_search = plans == usual and (bool(plans) or finalists == 1)
    else:  # it does not matter how many of its candidates the last step keeps
        is_same_search = [plan[:3] for plan in plans] == [plan[:3] for plan in usual]
    if is_same_search:
        return codes
    first = encode_unchecked(model, x, options, lengths=lengths)[..., None, :]
    # The codes before its own place move down by one. If it has none, the last drops out.
    is_past = (codes == first).all(axis=-1, keepdims=True).cumsum(axis=-2)[..., :-1, :] > 0
    return jnp.concatenate([first, jnp.where(is_past, codes[..., 1:, :], codes[..., :-1, :])], -2)


def _plans_for(
    config: ModelConfig, options: EncodeOptions, top_k: int, lengths: Lengths
) -> tuple[int, tuple[StepPlan, ...]]:
    """The hypotheses that `top_k` codes need in the last beam, and the plans that leave them."""
    finalists = num_finalists(config, options, top_k) if lengths is None else top_k
    finalists = min(finalists, math.prod(config.codebook_sizes[: config.network_width]))
    return finalists, widen(config, plan_beam(config, options), finalists, lengths is not None)


def _used_groups(config: ModelConfig, options: EncodeOptions, lengths: Lengths) -> Array:
    """Which product codes belong to one vector's code."""
    width = options.code_width(config)
    used = jnp.ones(width, bool) if lengths is None else is_used(lengths, width)
    return used[config.network_width :]


def _search_rows(
    finish: Callable[[Model, BeamSearch, Found, _Rows], Any],
    shared: tuple[Model, tabled.Tables | None],
    rows: _Rows,
    options: EncodeOptions,
    top_k: int,
    batch: int | None = None,
) -> Any:
    """`finish` of each normalised vector's search. Integers come back in the type of a code."""
    model = widened(shared[0])
    config, form = model.config, forms.current(options.scoring_precision(model.config, model.dim))
    finalists, plans = _plans_for(config, options, top_k, rows.lengths)
    sizes = config, model.dim, options, plans
    enough, batch = tiling.rows_for_tables(*sizes), batch or tiling.encode_tile(*sizes, top_k)
    tile = min(batch, tiling.tabled_tile(*sizes, top_k)) if enough else batch
    skips = form.is_sequential and rows.lengths is not None

    def narrowed(array: Array) -> Array:
        is_code = jnp.issubdtype(array.dtype, jnp.integer)
        return array.astype(config.code_dtype) if is_code else array

    def encoder(count: int, shared: Any) -> Callable[[Any], Any]:
        model, search = shared[0], BeamSearch(shared[0], plans, form, count, shared[1])

        def of_tile(rows: Any) -> Any:
            steps = rows.lengths.max(initial=0) - 1 if skips else None
            of_rows = jax.vmap(
                lambda row: finish(model, search, search(row.x, finalists, row.lists, steps), row)
            )
            return jax.tree.map(narrowed, of_rows(rows._replace(x=normalize(model, rows.x))))

        return of_tile

    @jax.custom_batching.custom_vmap
    def encode(shared: Any, rows: _Rows) -> Any:
        (model, tables), count = shared, math.prod(rows.x.shape[:-1])
        count = batch if jax.export.is_symbolic_dim(count) else count
        if tables is None and enough and count >= enough:
            tables = search_tables(model, len(plans))
        key = operator.attrgetter("lengths") if skips else None
        return sharding.map_rows(
            functools.partial(encoder, count), (model, tables), rows, tile, key
        )

    @encode.def_vmap
    @modes.usual()
    def encode_mapped(size: int, is_mapped: Any, shared: Any, rows: Any) -> tuple[Any, Any]:
        def with_axis(has_it: bool, array: Array) -> Array:
            return array if has_it else jax.lax.broadcast(array, (size,))

        def of_model(number: Array) -> Any:
            own = jax.tree.map(lambda has, a: a[number] if has else a, is_mapped, [shared, rows])
            return encode.fun(*own)

        if not any(jax.tree.leaves(is_mapped[0])):
            # A caller's vmap becomes one more leading axis, or it would multiply the tile.
            results = encode(shared, jax.tree.map(with_axis, is_mapped[1], rows))
        elif form.is_sequential and size != 0 and sharding.mesh_of((shared, rows)).empty:
            results = jax.lax.map(of_model, jnp.arange(size))  # batched products are slower there
        else:
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
            results = jax.vmap(encode.fun, axes)(shared, rows)
        return results, jax.tree.map(lambda _: True, results)

    return encode(*jax.lax.stop_gradient(((model, shared[1] if enough else None), rows)))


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

    # One pass needs no working memory, and tiles would only be copied together.
    is_one_pass = _adds_rows(model, every_step) and width <= min(
        model.config.network_width, 1 + _ADDED_AT_ONCE
    )
    tile = tile or (_ALL_ROWS if is_one_pass else tiling.decode_tile(model.config, model.dim))
    return sharding.map_rows(
        lambda model: functools.partial(decode_rows, model), widened(model), (codes, lengths), tile
    )


def _adds_rows(model: Model, every_step: bool) -> bool:
    """Whether a reconstruction is a sum of rows, of which one pass should add several."""
    return forms.current().is_sequential and not model.config.has_network and not every_step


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
        if is_numbered:
            return take(stacked, step * model.config.codebook_size + column)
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

    steps, unroll = jax.tree.map(lambda leaf: leaf[: width - 1], model.params["steps"]), form.unroll
    if is_numbered := _adds_rows(model, every_step):  # a loop would copy each step's codebook
        stacked = jax.lax.collapse(jnp.asarray(model.params["steps"]["codebook"]), 0, 2)
        steps, unroll = jnp.arange(width - 1, dtype=jnp.int32), _ADDED_AT_ONCE
    columns = jax.tree.map(lambda array: array[:, 1:].T, (codes, used))
    last, later = jax.lax.scan(add_step, first, (steps, *columns), unroll=unroll)
    return last if later is None else jnp.concatenate([first[None], later])
