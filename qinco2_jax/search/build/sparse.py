"""Measuring an index's defaults on a sample that leaves most of its lists empty."""

import dataclasses

import numpy as np

from qinco2_jax.search.score.block import Block
from qinco2_jax.search.score.coarse import Coarse
from qinco2_jax.search.store.tables import Tables

FEWEST_ROWS_PER_LIST = 8  # with fewer, a sample says little about any one list


def without_empty_lists(tables: Tables, block: Block) -> tuple[Tables, Block]:
    """Returns tables with only the lists that hold some of these rows, and the rows in those lists.

    A search skips an empty list, so it finds the same in them. But it need not walk the graph past
    a hundred thousand.
    """
    decoders, weights = tables.decoders, tables.decoders.weights
    if not decoders.coarse.graph or len(block.lists) >= FEWEST_ROWS_PER_LIST * tables.num_lists:
        return tables, block
    kept = np.unique(block.lists)
    if weights.config.num_lists:
        params = weights.params | {"first_codebook": weights.params["first_codebook"][kept]}
        config = dataclasses.replace(weights.config, num_lists=len(kept))
        weights = dataclasses.replace(weights, config=config, params=params)
    own = {name: getattr(decoders, name) for name in ("list_offsets", "centroid_codes")}
    own = {name: table[kept] for name, table in own.items() if table is not None}
    coarse = Coarse(decoders.coarse.centroids[kept])
    decoders = dataclasses.replace(decoders, weights=weights, coarse=coarse, **own)
    lists = np.searchsorted(kept, block.lists).astype(np.int32)
    return dataclasses.replace(tables, decoders=decoders), block._replace(lists=lists)
