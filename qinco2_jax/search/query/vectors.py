"""Compiled loops over whole vectors."""

from typing import Any

import numpy as np

from qinco2_jax.search.native.compiled import compiled, leaf


@leaf(fastmath=True)
def dot(left: Any, right: Any) -> Any:
    """The product of two vectors."""
    total = np.float32(0)
    for axis in range(len(left)):
        total += left[axis] * right[axis]
    return total


@leaf(fastmath=True)
def distance(left: Any, right: Any) -> Any:
    """The squared distance between two vectors."""
    total = np.float32(0)
    for axis in range(len(left)):
        total += (left[axis] - right[axis]) ** 2
    return total


@compiled()
def pair_costs(
    queries: np.ndarray,
    vectors: np.ndarray,
    askers: np.ndarray,
    rows: np.ndarray,
    is_product: bool,
    costs: np.ndarray,
) -> None:
    """Writes the cost of `vectors[rows[i]]` for `queries[askers[i]]`."""
    for pair in range(len(costs)):
        query, vector = queries[askers[pair]], vectors[rows[pair]]
        costs[pair] = -dot(query, vector) if is_product else distance(query, vector)


@leaf()
def scale_rows(vectors: np.ndarray, length: float) -> None:
    """Gives every row but a zero one this length, in place."""
    for number in range(len(vectors)):
        row = vectors[number]
        square = np.float64(dot(row, row))
        if not 1e-30 < square < 1e30:  # float32 has overflowed, or lost the small values
            square = np.float64(0)
            for value in row:
                square += np.float64(value) ** 2
        factor = length / np.sqrt(square) if square else 0.0
        for axis in range(len(row)):
            row[axis] *= factor
