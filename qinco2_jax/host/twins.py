"""Copies and near copies, which flatter whatever is measured on held-out rows."""

from collections.abc import Iterable

import numpy as np

from qinco2_jax.arrays import spread

_NEAR = 0.02  # of the squared distance between neighbours among the held-out rows


def find_twins(held_out: np.ndarray, blocks: Iterable[np.ndarray]) -> np.ndarray:
    """For each row of the blocks, the first held-out row that it nearly equals, or -1.

    Columns are standardised, so that a large one does not make all rows look alike.
    """
    center = held_out.mean(axis=0, dtype=np.float64)
    deviation = held_out.std(axis=0, dtype=np.float64)
    weights = 1 / np.where(deviation > 1e-6 * np.abs(center), deviation, deviation.max() or 1.0)
    points = ((held_out - center) * weights).astype(np.float32)
    norms = np.einsum("nd,nd->n", points, points)

    def distances(rows: np.ndarray) -> np.ndarray:
        rows = ((rows - center) * weights).astype(np.float32)
        result = rows @ (-2 * points.T)
        result += norms
        result += np.einsum("nd,nd->n", rows, rows)[:, None]
        return result

    # The tenth neighbour of a row that is not in a crowd is no twin, even among many repeats.
    among = distances(held_out[spread(len(held_out), 1024)])
    rounding = 1e-5 * len(weights)
    rank = min(10, len(held_out) - 1)
    spacing = np.partition(np.where(among > rounding, among, np.inf), rank, axis=1)[:, rank]
    spacing = spacing[np.isfinite(spacing)]
    limit = max(rounding, _NEAR * np.quantile(spacing, 0.9) if len(spacing) else 0.0)
    found = [np.empty(0, np.int64)]
    for block in blocks:
        for rows in np.array_split(block, len(block) * len(held_out) // 2**21 + 1):
            is_near = distances(rows) <= limit
            found.append(np.where(is_near.any(axis=1), is_near.argmax(axis=1), -1))
    return np.concatenate(found)
