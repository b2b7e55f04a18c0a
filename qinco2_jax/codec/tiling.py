"""Bounded working memory: any number of rows goes through the network a tile at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qinco2_jax import hardware
from qinco2_jax.codec.config import PRESELECTOR_HIDDEN_DIM, ModelConfig
from qinco2_jax.codec.plan import EncodeOptions, StepPlan, plan_beam

_CPU_FLOATS = 2_750_000  # fastest on two cores, for both the default and the paper's search
_TPU_FLOATS = 2**24  # half of the memory that a v5e has on the chip itself
_TPU_LANES = 128
_CPU_CODEWORDS = 2048
_LOOKUP_COST = 4  # of a table's entry, in a matrix product's multiplications
_MAX_TABLE_FLOATS = 2**26
_MAX_TILE = 2**16
_MIN_GRADIENT_FLOATS = 2**26


def working_floats() -> int:
    """How many numbers a program may hold: a few caches' worth, or 1/16 of a device's memory."""
    chip = hardware.chip()
    return _CPU_FLOATS if chip.kind == "cpu" else chip.memory // 16 // 4


def tile_floats() -> int:
    """How many activations a tile may hold. A TPU keeps so many on the chip, out of its memory."""
    return _TPU_FLOATS if hardware.chip().kind == "tpu" else working_floats()


def encode_tile(
    config: ModelConfig,
    dim: int,
    options: EncodeOptions,
    plans: tuple[StepPlan, ...] | None = None,
    top_k: int = 1,
) -> int:
    """Vectors to search at once, by these plans or else the options' own, for `top_k` codes."""
    per_score = 2 * dim + PRESELECTOR_HIDDEN_DIM if config.preselector_blocks else 1
    plans = plans or plan_beam(config, options)
    if rows := rows_for_tables(config, dim, options, plans):  # a batch has to repay them
        return max(rows, tabled_tile(config, dim, options, plans, top_k))
    finalists = plans[-1].beam_out if plans else 1
    product = finalists * options.product_steps(config) * config.codebook_size
    steps = [
        plan.candidates * _per_candidate(config, dim)
        + plan.beam_in * config.codebook_size * per_score
        for plan in plans
    ]
    several = top_k * (dim + top_k * bool(product)) if top_k > 1 else dim
    later = _tile(max([several, product // 4, *steps]), tile_floats())
    return min(nearest_tile(dim + codeword_block(config.codebook_sizes[0])), later)


def tabled_tile(
    config: ModelConfig, dim: int, options: EncodeOptions, plans: tuple[StepPlan, ...], top_k: int
) -> int:
    """The most that a search by tables holds at once. Only its finalists have residuals."""
    per_row = 2 * max(plan.beam_in for plan in plans) * config.codebook_size
    finalists = plans[-1].beam_out if options.product_steps(config) else top_k
    per_row += finalists * (dim + options.product_steps(config) * config.codebook_size // 4)
    return _tile(per_row + top_k**2 * bool(config.product_steps), tile_floats())


def rows_for_tables(
    config: ModelConfig, dim: int, options: EncodeOptions, plans: tuple[StepPlan, ...]
) -> int | None:
    """How many vectors repay making the tables of `tabled.py`, or None if no number does."""
    if config.has_network or hardware.chip().kind != "cpu" or len(plans) < 2:
        return None
    width, size = len(plans) + (not config.num_lists), config.codebook_size
    entries = table_floats(config, len(plans))
    has_several_lists = config.num_lists and plans[0].beam_in > 1
    if has_several_lists or entries > _MAX_TABLE_FLOATS or options.precision == "bfloat16":
        return None
    per_hypothesis = dim - _LOOKUP_COST * (width / 2 + 2)
    saved = size * sum(plan.beam_in * per_hypothesis - dim for plan in plans)
    return math.ceil(2 * entries * dim / saved) if saved > size * dim * len(plans) else None


def table_floats(config: ModelConfig, steps: int) -> int:
    """The size of the tables for so many plans."""
    return math.comb(steps + (not config.num_lists), 2) * config.codebook_size**2


def codeword_block(size: int) -> int:
    """How many of the first codebook's rows a tile is compared with at once."""
    return min(size, _CPU_CODEWORDS) if hardware.chip().kind == "cpu" else size


def nearest_tile(size: int) -> int:
    """Points to compare at once with so many centroids, all of which each tile has to read."""
    rows = _tile(size, working_floats())
    # A TPU keeps only the best score as it goes, so many centroids need no smaller tile there.
    return max(rows, 8 * _TPU_LANES) if hardware.chip().kind == "tpu" else rows


def decode_tile(config: ModelConfig, dim: int) -> int:
    """Codes to decode at once."""
    return _tile(_per_candidate(config, dim), tile_floats())


def gradient_rows(config: ModelConfig, dim: int) -> int:
    """Vectors whose activations, of every step and block, one device keeps for the gradient."""
    per_block = (config.embed_dim or dim) + 2 * config.hidden_dim
    floats = config.network_width * (6 * dim + config.num_blocks * per_block)
    return max(1, max(4 * working_floats(), _MIN_GRADIENT_FLOATS) // floats)


def map_tiles(function: Callable[[Any], Any], rows: Any, tile: int) -> Any:
    """`function(rows)` for a row-wise function, compiled for one tile of at most `tile` rows.

    `rows` and the result may be pytrees of arrays that are equally long.
    """
    count = jax.tree.leaves(rows)[0].shape[0]

    def of_tile(start: Any, size: Any) -> Any:
        # dynamic_slice moves the last tile back inside the array, so nothing is padded or copied.
        return function(jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), rows))

    if jax.export.is_symbolic_dim(count):
        return _map_symbolic(of_tile, count, tile)
    if count <= tile:
        return function(rows)
    num_tiles = -(-count // tile)
    if hardware.chip().kind != "tpu":  # which would pad equal tiles to its lanes again
        tile = -(-count // num_tiles)
    results = jax.lax.map(lambda start: of_tile(start, tile), jnp.arange(num_tiles) * tile)
    overlap = num_tiles * tile - count

    def joined(tiles: Array) -> Array:
        if not overlap:
            return jax.lax.collapse(tiles, 0, 2)
        return jnp.concatenate([jax.lax.collapse(tiles[:-1], 0, 2), tiles[-1, overlap:]])

    return jax.tree.map(joined, results)


def _map_symbolic(of_tile: Callable[[Any, Any], Any], count: Any, tile: int) -> Any:
    """`map_tiles` for a number of rows that an exported program learns only when it is called."""
    size = jax.core.min_dim(count, tile)

    def add_tile(number: Array, results: Any) -> Any:
        start = number * tile
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, of_tile(start, size))

    like = jax.eval_shape(lambda: of_tile(0, size))
    results = jax.tree.map(lambda one: jnp.zeros((count, *one.shape[1:]), one.dtype), like)
    return jax.lax.fori_loop(0, jnp.asarray((count + tile - 1) // tile), add_tile, results)


def _tile(floats_per_row: int, floats: int) -> int:
    rows = max(1, min(floats // floats_per_row, _MAX_TILE))
    is_wide = hardware.chip().kind == "tpu" and rows > _TPU_LANES
    return rows - rows % _TPU_LANES if is_wide else rows


def _per_candidate(config: ModelConfig, dim: int) -> int:
    return 2 * dim + (config.embed_dim or dim) + config.hidden_dim
