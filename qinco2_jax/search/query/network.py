"""The stage that decodes candidates with the model. Only their costs leave the device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qinco2_jax.codec import additive, coding, modes, product, tiling
from qinco2_jax.codec.model import Model
from qinco2_jax.forks import check_not_forked
from qinco2_jax.host import batches, parallel
from qinco2_jax.search.query.stages import MOST_QUERIES, PairCosts, Pairs
from qinco2_jax.search.score.columns import Coded, Formula
from qinco2_jax.search.score.metric import Metric, Vectors
from qinco2_jax.search.store.tables import Tables

# Arrays are padded to a few sizes, since each size compiles once.
_QUERY_SIZES = (1, 32, MOST_QUERIES)
_ENTRY_SIZES = (16, 32, 64, 256, 1024)


class NetworkStage:
    """Re-ranks with the network, up to `MOST_QUERIES` queries a call. An index builds it once."""

    def __init__(self, tables: Tables) -> None:
        self._tables, model = tables, tables.decoders.model
        self._tile, largest = batches.tile_and_batch(tiling.decode_tile(model.config, model.dim))
        largest = min(largest, 8 * _ENTRY_SIZES[-1])
        self._sizes = (*(size for size in _ENTRY_SIZES if size < largest), largest)

    def __call__(self, queries: Vectors, pairs: Pairs) -> PairCosts:
        check_not_forked()
        size = next(size for size in _QUERY_SIZES if size >= len(queries))
        batch = batches.batch_for(len(pairs.block.ids), self._sizes[-1], self._sizes)
        score = functools.partial(self._score, jax.device_put(_padded(queries, size)), batch)
        parts = pairs.split(batch)
        if len(parts) == 1:
            return score(pairs)
        return np.concatenate([*parallel.map_ahead(score, parts, max(2, parallel.num_cores()))])

    def warm_up(self) -> None:
        """Compiles the programs of every size, and those that check originals."""
        pairs = Pairs(self._tables.layout.zeros(1), zero := np.zeros(1, np.int64), zero)
        self._tables.decoders.quickly_coded(self._tables.decode(pairs.block))
        for size in _QUERY_SIZES:
            queries = jax.device_put(np.zeros((size, self._tables.dim), np.float32))
            for batch in self._sizes:
                self._score(queries, batch, pairs)

    @modes.usual()
    def _score(self, queries: Array, size: int, pairs: Pairs) -> PairCosts:
        tables, lists, entries = self._tables, pairs.block.lists, pairs.block.entries
        model, formula = tables.decoders.model, tables.columns.formula
        codes = tables.decoders.model_codes(lists, entries).astype(model.config.code_dtype)
        codes, extras = _padded(codes, size), None
        vectors = coding.decode_unchecked(model, codes, self._tile)
        if formula.calibration is not None:
            stored = [
                _padded(a, size)
                for a in (lists.astype(np.int32), *tables.columns.decode(pairs.block))
            ]
            vectors, extras = _estimates(formula, model, *self._additive, codes, vectors, *stored)
        places, costs = np.column_stack([pairs.askers, pairs.rows]).astype(np.int32), []
        for start in range(0, len(places), size):
            some = _padded(places[start : start + size], size)
            costs.append(_costs(tables.metric, queries, vectors, extras, some))
        return np.concatenate(jax.device_get(costs))[: len(places)]

    @functools.cached_property
    def _additive(self) -> tuple[Array, Array]:
        decoders = self._tables.decoders
        return jax.device_put((decoders.bases, decoders.additive.codebooks))


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((size, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


@functools.partial(jax.jit, static_argnums=0)
def _estimates(
    formula: Formula,
    model: Model,
    bases: Float[Array, "lists dim"],
    codebooks: Float[Array, "steps size dim"],
    codes: Int[Array, "rows width"],
    decoded: Float[Array, "rows dim"],
    lists: Int[Array, " rows"],
    scales: Float[Array, " rows"],
    norms: Float[Array, " rows"],
    has_word: Bool[Array, " rows"],
) -> tuple[Float[Array, "rows dim"], Float[Array, " rows"]]:
    steps = codes[:, -model.config.num_steps :].astype(jnp.int32)
    offsets = additive.decode(codebooks, steps)
    if model.config.product_steps:
        offsets += model.scale * product.decode(model.params["product"], steps[:, len(codebooks) :])
    coded = Coded(model.mean, bases[lists], offsets, decoded - model.mean - bases[lists])  # type: ignore[arg-type]
    return formula.estimates(coded, scales, norms, has_word)  # type: ignore[arg-type, return-value]


@functools.partial(jax.jit, static_argnums=0)
def _costs(
    metric: Metric,
    queries: Float[Array, "queries dim"],
    vectors: Float[Array, "rows dim"],
    extras: Float[Array, " rows"] | None,
    places: Int[Array, "pairs 2"],
) -> Float[Array, " pairs"]:
    vectors = metric.scaled(vectors) if extras is None else vectors  # an estimate is scaled already
    costs = metric.costs(queries[places[:, 0]], vectors[places[:, 1]])
    return costs if extras is None else costs + extras[places[:, 1]]
