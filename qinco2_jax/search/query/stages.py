"""Re-ranking: the interface of a stage, and the stage of the pairwise and shallow decoders.

A stage is a function from the queries and some `Pairs` to the pairs' costs. To add one, write that
function, name it in `Searcher`, and give it a `Step` in `plan.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qinco2_jax.search.query.candidates import Candidates
from qinco2_jax.search.query.vectors import pair_costs
from qinco2_jax.search.score.columns import Coded
from qinco2_jax.search.score.metric import Metric, Vectors
from qinco2_jax.search.store.lists import Block
from qinco2_jax.search.store.tables import Tables

PairCosts = Float[np.ndarray, " pairs"]

_DECODED_VALUES = 2**19  # at a time, so that they stay in the cache


class Pairs(NamedTuple):
    """Distinct entries in the order of their ids, and the queries that ask about each.

    Attributes:
        block: The entries.
        askers: Each pair's query.
        rows: Each pair's row of `block`, in increasing order.
    """

    block: Block
    askers: Int[np.ndarray, " pairs"]
    rows: Int[np.ndarray, " pairs"]

    def split(self, size: int) -> list["Pairs"]:
        """Into parts of at most `size` entries."""
        if len(self.block.ids) <= size:
            return [self]
        starts = np.arange(0, len(self.block.ids) + size, size)
        cuts = np.searchsorted(self.rows, starts)
        return [
            Pairs(
                Block(*(f[s : s + size] for f in self.block)), self.askers[a:b], self.rows[a:b] - s
            )
            for s, a, b in zip(starts, cuts[:-1], cuts[1:], strict=False)
        ]

    def costs(self, queries: Vectors, vectors: Vectors, metric: Metric) -> PairCosts:
        """The pairs' costs, given a vector for each entry."""
        costs, vectors = (
            np.empty(len(self.rows), np.float32),
            np.require(vectors, np.float32, ("C", "W")),
        )
        pair_costs(queries, vectors, self.askers, self.rows, metric.is_product, costs)
        return costs


Stage = Callable[[Vectors, Pairs], PairCosts]


def new_costs(stage: Stage, queries: Vectors, candidates: Candidates) -> np.ndarray:
    """The candidates' costs by a stage, which sees an entry once however many queries share it."""
    ids, width = candidates.ids.ravel(), candidates.ids.shape[1]
    places = np.argsort(ids)[np.count_nonzero(ids < 0) :]
    costs = np.full(len(ids), np.inf, np.float32)
    if len(places):
        ordered, is_first = ids[places], np.ones(len(places), bool)
        is_first[1:] = ordered[1:] != ordered[:-1]
        firsts, entries = places[is_first], candidates.entries.reshape(len(ids), -1)
        block = Block(candidates.lists.ravel()[firsts], ids[firsts], entries.take(firsts, axis=0))
        costs[places] = stage(queries, Pairs(block, places // width, is_first.cumsum() - 1))
    return costs.reshape(-1, width)


def by_middle_decoder(tables: Tables, queries: Vectors, pairs: Pairs) -> PairCosts:
    """The stage of the pairwise or the shallow decoder."""
    decoders, columns, metric, costs = tables.decoders, tables.columns, tables.metric, []
    for part in pairs.split(max(1, _DECODED_VALUES // tables.model.dim)):
        lists, _, entries = part.block
        if columns.formula.calibration is None:
            costs.append(
                part.costs(queries, metric.scaled(tables.approximate(lists, entries)), metric)
            )
            continue
        offsets = decoders.offsets(entries)
        better = offsets + decoders.corrections(lists, entries, offsets)
        coded = Coded(decoders.mean, decoders.bases[lists], offsets, better)
        vectors, extras = columns.formula.estimates(coded, *columns.decode(entries))
        costs.append(part.costs(queries, vectors, metric) + extras[part.rows])
    return np.concatenate(costs)
