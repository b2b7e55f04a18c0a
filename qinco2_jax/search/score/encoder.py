"""Greedy encoding for a model with lists and no network, without JAX.

The code is the nearest centroid, each step's nearest codeword, and then each group's. A model that
has only product codes after its lists has no beam, so this is its only code.
"""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from qinco2_jax.search.native import library
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.block import Entries
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.score.product import Product
from qinco2_jax.search.score.ranking import squares

FindLists = Callable[[Vectors], np.ndarray]  # in place of the exact search for each vector's list


class Nearest:
    """Finds each point's nearest centroid. Bytes rule out most, and floats decide the rest.

    It allows for roundings that are independent. On a coarse grid of values they may not be, and
    it may then give a centroid that is only nearly the nearest.
    """

    def __init__(self, centroids: Vectors) -> None:
        self.centroids = centroids

    def __call__(self, points: Vectors) -> np.ndarray:
        return library.nearest(*self._tables, self.centroids, points)

    @functools.cached_property
    def _tables(self) -> tuple[library.Matrix, np.ndarray]:
        return floats.byte_matrix(self.centroids), library.padded(squares(self.centroids))


class Encoder:
    """Gives the codes that `encode` would with a beam of 1, apart from near ties."""

    def __init__(self, mean: np.ndarray, codebooks: Iterable[Vectors], product: Product) -> None:
        self._mean, self._steps, self._product = mean, [*map(Nearest, codebooks)], product

    def __call__(self, vectors: Vectors, find_lists: FindLists | None = None) -> Entries:
        points, columns = vectors - self._mean, list[np.ndarray]()
        for nearest in self._steps:
            found = find_lists(vectors) if find_lists and not columns else nearest(points)
            columns.append(found.astype(np.int32)[:, None])
            points -= nearest.centroids[columns[-1][:, 0]]
        return np.concatenate([*columns, self._product.encode(points)], axis=1)
