"""The rows that a run held out if its record lacks `splits_by_family`. It resumes with them."""

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.host import twins
from qinco2_jax.host.rows import Rows
from qinco2_jax.training.config import Recipe


def hold_out(vectors: Rows, recipe: Recipe, with_twins: bool) -> tuple[list[int], list[int]]:
    """As `data.hold_out`. Stored workdirs depend on every number here."""
    total, count = len(vectors), recipe.validation_size
    rows = spread(total, count, recipe.seed)
    if not with_twins or total * count * vectors.shape[1] > 2e11:
        return (rows.tolist(),) * 2
    owners = twins.find_twins(vectors.pick(rows), vectors.blocks(2**20))
    owners[rows] = np.where(owners[rows] < 0, np.arange(count), owners[rows])
    sizes = np.bincount(owners[owners >= 0], minlength=count)
    is_common, is_kept = sizes > 16, np.empty(count, bool)
    order = np.random.default_rng([recipe.seed, 4]).permutation(count)
    is_kept[order] = np.cumsum(np.where(is_common, 0, sizes)[order]) <= 2 * count
    validation = rows[(is_kept | is_common)[owners[rows]]]
    skipped = np.flatnonzero((owners >= 0) & (is_kept & ~is_common)[owners])
    if not len(validation):
        return (rows.tolist(),) * 2
    return validation.tolist(), np.union1d(validation, skipped).tolist()
