"""Searching one device's codes: the additive decoder ranks all, and the model a shortlist.

Both stages work with costs, where lower is better, and pad with row -1 at a cost of infinity. Of
two rows that cost the same, the earlier comes first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qinco2_jax import hardware
from qinco2_jax.codec import coding, nearness, stand_in, tiling
from qinco2_jax.codec.model import Model, unit_length
from qinco2_jax.codec.network import matmul

# The columns of the codes, in groups. List numbers are wide, and so lie apart from the steps.
Codes = tuple[Array, ...]

_GROUP = 16  # rows that the first choice judges together, by their best
_FEW_GROUPS = 3  # for each winner; among no more than these, groups save nothing
_BLOCK_QUERIES = 128  # on a CPU, their costs of one tile fit in the cache
_SCANNED = 64  # rows that are found for a probe, among which are enough different neighbours
_TPU_RECALL = 0.99
_TPU_COPIES = 3  # of a tile's rows, while their codewords are added up


class Database(NamedTuple):
    """One device's rows, of which the first has the number `first`. From `size` on is padding."""

    model: Model
    tables: stand_in.Codebooks
    codes: Codes
    first: Int[Array, ""] | int
    size: int


class Shortlist(NamedTuple):
    """Each query's candidates, cheapest first."""

    costs: Float[Array, "queries length"]
    rows: Int[Array, "queries length"]


def codes_at(codes: Codes, rows: Int[Array, "..."]) -> Int[Array, "... width"]:
    """The whole codes of these rows. A row that is out of range gets those of the nearest one."""
    parts = [jnp.take(group, rows, axis=0, mode="clip").astype(jnp.int32) for group in codes]
    return jnp.concatenate(parts, axis=-1)


def scan(
    database: Database,
    queries: Float[Array, "queries dim"],
    allowed: Bool[Array, "#queries rows"] | None,
    metric: str,
    length: int,
    precision: str,
) -> Shortlist:
    """The cheapest rows by the additive decoder, which decodes each tile of rows only once."""
    model, count = database.model, len(database.codes[0])
    tile, block = _tile_and_block(count, len(queries), model.dim)
    points = (queries - model.mean) / model.scale if metric == "l2" else unit_length(queries)
    askers = jnp.arange(-(-len(queries) // block) * block).reshape(-1, block)
    blocks = points.at[askers].get(mode="clip")

    def add_tile(best: Shortlist, start: Array) -> tuple[Shortlist, None]:
        # The last tile moves back inside the array, and leaves out the rows that it repeats.
        begin = jnp.minimum(start, count - tile)
        rows = begin + jnp.arange(tile, dtype=jnp.int32)
        groups = [jax.lax.dynamic_slice_in_dim(group, begin, tile) for group in database.codes]
        codes = jnp.hstack(groups, dtype=jnp.int32)
        vectors = stand_in.decode(model, database.tables, codes, precision)
        vectors, biases = _linear_form(model, vectors, metric, precision)
        counts = (rows >= start) & (database.first + rows < database.size) & ~jnp.isnan(biases)
        biases = jnp.where(counts, biases, jnp.inf)

        def add_block(inputs: tuple[Array, Array, Shortlist]) -> Shortlist:
            some, asking, earlier = inputs
            costs = biases - matmul(asking, vectors.T, precision)
            if allowed is not None:
                mask = jax.lax.dynamic_slice_in_dim(allowed, begin, tile, axis=1)
                mask = mask if len(mask) == 1 else mask.at[some].get(mode="clip")
                costs = jnp.where(mask, costs, jnp.inf)
            found = _candidates(costs, length, earlier.costs[:, -1:])
            found = found._replace(rows=found.rows + begin + database.first)
            return cheapest(jax.tree.map(lambda *parts: jnp.hstack(parts), earlier, found), length)

        return jax.lax.map(add_block, (askers, blocks, best)), None

    # Inside shard_map, the first state must vary over the same devices as the later ones.
    inputs = [*database.codes, points, *([] if allowed is None else [allowed])]
    zero = sum(jnp.zeros_like(array, jnp.int32, shape=()) for array in inputs)
    none = jnp.full((*askers.shape, length), -1, jnp.int32) + zero
    empty = Shortlist(-jnp.inf * none.astype(jnp.float32), none)
    best = jax.lax.scan(add_tile, empty, jnp.arange(0, count, tile, dtype=jnp.int32))[0]
    return jax.tree.map(lambda field: field.reshape(-1, length)[: len(queries)], best)


def is_blurred(
    database: Database, probes: Int[Array, "probes width"], metric: str, axes: tuple[str, ...]
) -> Bool[Array, ""]:
    """`nearness.is_blurred`, for the nearest rows of these codes.

    Neighbours lie closer in a larger database, so they are found among all the rows, of every
    device along `axes`.
    """
    model, tables = database.model, database.tables
    points = stand_in.decode(model, tables, probes, "float32")
    queries = points * model.scale + model.mean
    points = points if metric == "l2" else unit_length(queries)
    length = min(database.size, _SCANNED)
    found = scan(database, queries, None, metric, length, "float32")
    own = found.costs, codes_at(database.codes, found.rows - database.first)
    exact, codes = jax.lax.all_gather(own, axes, axis=1, tiled=True) if axes else own
    codes = jnp.take_along_axis(codes, order(exact, length)[..., None], axis=1)
    # The nearest is the probe itself, and the copies of a code count once.
    is_new, codes = (codes[:, 1:] != codes[:, :-1]).any(axis=2), codes[:, 1:]
    counts = is_new & (is_new.cumsum(axis=1) <= nearness.NEIGHBORS)

    def costs(precision: str) -> Array:
        def of_probe(point: Array, near: Array) -> Array:
            vectors = stand_in.decode(model, tables, near, precision)
            vectors, biases = _linear_form(model, vectors, metric, precision)
            return biases - matmul(point, vectors.T, precision)

        return jax.vmap(of_probe)(points, codes)

    return nearness.is_blurred(costs("float32"), costs("bfloat16"), counts)


def cheapest(candidates: Shortlist, count: int) -> Shortlist:
    """The best `count` of each query. Of equal costs, the first in `candidates` wins."""
    if hardware.chip().kind == "tpu":  # where top_k is this sort, and a gather would follow it
        costs = jnp.where(jnp.isnan(candidates.costs), jnp.inf, candidates.costs)
        ranked = jax.lax.sort((costs, candidates.rows), num_keys=1)
        return Shortlist(*(field[:, :count] for field in ranked))
    best = order(candidates.costs, count)
    return Shortlist(*(jnp.take_along_axis(field, best, axis=1) for field in candidates))


def order(costs: Float[Array, "queries candidates"], count: int) -> Int[Array, "queries count"]:
    """The positions of the lowest costs. A NaN counts as infinity."""
    return jax.lax.top_k(jnp.where(jnp.isnan(costs), -jnp.inf, -costs), count)[1]


def rerank(
    model: Model,
    queries: Float[Array, "queries dim"],
    rows: Int[Array, "queries length"],
    codes: Int[Array, "queries length width"],
    metric: str,
    k: int,
) -> Shortlist:
    """The best k by the model itself. The costs are squared distances, or negated similarities."""

    def costs_of(inputs: tuple[Array, Array]) -> Array:
        query, vectors = inputs[0], coding.decode_unchecked(model, inputs[1])
        if metric == "cosine":
            query, vectors = unit_length(query), unit_length(vectors)
        return (jnp.square(query - vectors) if metric == "l2" else -query * vectors).sum(axis=-1)

    most = max(1, tiling.decode_tile(model.config, model.dim) // rows.shape[1])
    costs = tiling.map_tiles(jax.vmap(costs_of), (queries, codes), most)
    is_found = (rows >= 0) & ~jnp.isnan(costs)
    return cheapest(
        Shortlist(jnp.where(is_found, costs, jnp.inf), jnp.where(is_found, rows, -1)), k
    )


def _linear_form(model: Model, vectors: Array, metric: str, precision: str) -> tuple[Array, Array]:
    """Rows and biases such that `bias - query · row` ranks as the metric does."""
    if metric == "l2":
        rounded = nearness.Codewords.rounded(vectors, precision)
        return 2 * rounded.vectors, rounded.squares
    if metric == "cosine":
        vectors = unit_length(vectors * model.scale + model.mean)
    return vectors, jnp.zeros_like(vectors[:, 0])


def _candidates(costs: Float[Array, "queries rows"], count: int, worst: Array) -> Shortlist:
    """Some of a tile's rows, in their order, among which are the best `count` that beat `worst`.

    `top_k` is slow, so it first chooses among groups of rows. The best rows always lie in the
    groups with the best minima. A TPU has an instruction that approximates the whole choice.
    """
    queries, rows = costs.shape
    if rows <= _FEW_GROUPS * count * _GROUP:
        return Shortlist(costs, jnp.broadcast_to(jnp.arange(rows, dtype=jnp.int32), costs.shape))
    if hardware.chip().kind == "tpu":
        lowest, chosen = jax.lax.approx_min_k(costs, count, recall_target=_TPU_RECALL)
        return Shortlist(*jax.lax.sort((chosen, lowest), num_keys=1)[::-1])
    costs = jnp.pad(costs, [(0, 0), (0, -rows % _GROUP)], constant_values=jnp.inf)
    # Groups that cannot win are made equal, which spares a CPU most of the sorting.
    minima = jnp.minimum(costs.reshape(queries, -1, _GROUP).min(axis=2), worst)
    groups = jnp.sort(cheapest(_candidates(minima, count, worst), count).rows, axis=1)
    chosen = (groups[:, :, None] * _GROUP + jnp.arange(_GROUP, dtype=jnp.int32)).reshape(
        queries, -1
    )
    return Shortlist(jnp.take_along_axis(costs, chosen, 1, mode="fill", fill_value=jnp.inf), chosen)


def _tile_and_block(rows: int, queries: int, dim: int) -> tuple[int, int]:
    """How many rows are decoded at once, and how many queries are compared with them at once."""
    kind = hardware.chip().kind
    most_queries = _BLOCK_QUERIES if kind == "cpu" else 8 * _BLOCK_QUERIES
    block = -(-queries // -(-queries // most_queries))
    # A TPU chooses among the costs as it makes them, so only the rows have to stay on the chip.
    floats = _TPU_COPIES * dim if kind == "tpu" else max(most_queries, dim)
    num_tiles = -(-rows // max(2 * _GROUP, tiling.tile_floats() // floats))
    tile = -(-rows // (num_tiles * _GROUP)) * _GROUP
    return tile if tile <= rows else rows // _GROUP * _GROUP or rows, block
