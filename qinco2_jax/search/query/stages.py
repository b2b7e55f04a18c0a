"""Re-ranking in Python: the interface of a stage, and the stage of the decoders without a network.

A stage is a function from the queries and some `Pairs` to the pairs' costs.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from qinco2_jax.search import sizes
from qinco2_jax.search.native import library
from qinco2_jax.search.query.candidates import Candidates
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.score.block import Block, Numbers
from qinco2_jax.search.score.columns import Coded
from qinco2_jax.search.score.metric import Metric, Vectors
from qinco2_jax.search.store.tables import Tables

PairCosts: TypeAlias = np.ndarray  # (pairs,)

MOST_QUERIES = 1024  # the most queries that a stage in Python takes at once


class Pairs(NamedTuple):
    """Distinct rows in the order of their ids, and the queries that ask about each.

    Attributes:
        block: The rows.
        askers: Each pair's query.
        rows: Each pair's row of `block`, in increasing order.
    """

    block: Block
    askers: Numbers
    rows: Numbers

    def split(self, size: int) -> list["Pairs"]:
        """Splits the pairs into parts of at most `size` rows."""
        if len(self.block.ids) <= size:
            return [self]
        starts = np.arange(0, len(self.block.ids) + size, size)
        cuts = np.searchsorted(self.rows, starts)
        return [
            Pairs(self.block.take(slice(s, s + size)), self.askers[a:b], self.rows[a:b] - s)
            for s, a, b in zip(starts, cuts[:-1], cuts[1:], strict=False)
        ]

    def costs(
        self, queries: Vectors, vectors: Vectors, metric: Metric, scales: bool = True
    ) -> PairCosts:
        """The pairs' costs, given a vector for each row. `scales` applies the metric's length."""
        length = metric.common_length * scales
        return library.pair_costs(queries, vectors, (self.askers, self.rows), metric.form, length)


def new_costs(
    tables: Tables,
    stage: Callable[[Vectors, Pairs], PairCosts],
    queries: Vectors,
    selected: Selected,
    candidates: Candidates,
) -> np.ndarray:
    """Returns the candidates' costs by `stage`. A row that queries share is decoded only once."""
    ids, width = candidates.ids.ravel(), candidates.ids.shape[1]
    places = np.argsort(ids)[np.count_nonzero(ids < 0) :]
    costs = np.full(len(ids), np.inf, np.float32)
    if len(places):
        ordered, is_first = ids[places], np.ones(len(places), bool)
        is_first[1:] = ordered[1:] != ordered[:-1]
        block = selected.take(candidates.keys.ravel()[places[is_first]])
        pairs = Pairs(block, places // width, is_first.cumsum() - 1)
        costs[places] = stage(queries, pairs)
        # A zero vector has cosine 0, whatever its code decodes to.
        costs[places[tables.columns.is_zero(block)[pairs.rows]]] = 2 * tables.metric.length**2
    return costs.reshape(-1, width)


def by_middle_decoder(tables: Tables, queries: Vectors, pairs: Pairs) -> PairCosts:
    """The stage of the pairwise or the shallow decoder, or else of the additive one alone."""
    decoders, columns, metric, costs = tables.decoders, tables.columns, tables.metric, []
    for part in pairs.split(max(1, sizes.CACHE_VALUES // tables.dim)):
        block = part.block
        if not tables.is_calibrated:
            costs.append(part.costs(queries, tables.approximate(block), metric))
            continue
        offsets = decoders.offsets(block.entries)
        better = offsets + decoders.corrections(block.lists, block.entries, offsets)
        coded = Coded(decoders.mean, decoders.bases[block.lists], offsets, better)
        vectors, extras = columns.formula.estimates(coded, *columns.decode(block))
        costs.append(part.costs(queries, vectors, metric, scales=False) + extras[part.rows])
    return np.concatenate(costs)
