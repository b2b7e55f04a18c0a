"""Greedy encoding for a model with lists and no network, without JAX.

The code is the nearest centroid, each step's nearest codeword, and then each group's. A model that
has only product codes after its lists has no beam, so this is its only code.
"""

from collections.abc import Iterable

import numpy as np

from qinco2_jax.search.native import library
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.block import Entries
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.score.product import Product
from qinco2_jax.search.score.ranking import squares


class Nearest:
    """Finds each point's nearest centroid. Bytes rule out most, and floats decide the rest.

    It allows for roundings that are independent. On a coarse grid of values they may not be, and
    it may then give a centroid that is only nearly the nearest.
    """

    def __init__(self, centroids: Vectors) -> None:
        self.centroids, self._bytes = centroids, floats.byte_matrix(centroids)
        self._squares = library.padded(squares(centroids))

    def __call__(self, points: Vectors) -> np.ndarray:
        return library.nearest(self._bytes, self._squares, self.centroids, points)


class Encoder:
    """Gives the codes that `encode` would with a beam of 1, apart from near ties."""

    def __init__(self, mean: np.ndarray, codebooks: Iterable[Vectors], product: Product) -> None:
        self._mean, self._steps, self._product = mean, [*map(Nearest, codebooks)], product

    def __call__(self, vectors: Vectors) -> Entries:
        points, columns = vectors - self._mean, []
        for nearest in self._steps:
            columns.append(nearest(points)[:, None])
            points -= nearest.centroids[columns[-1][:, 0]]
        return np.concatenate([*columns, self._product.encode(points)], axis=1)
