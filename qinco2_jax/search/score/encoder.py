"""Encoding for a model that has only lists and product codes, without JAX.

Such a model has no beam: its code is the nearest centroid, and then each group's nearest codeword.
"""

import numpy as np

from qinco2_jax.host.weights import Weights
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
    """Gives the codes that `encode` would, apart from near ties."""

    def __init__(self, weights: Weights, centroids: Vectors) -> None:
        self._mean, self._nearest = weights.mean, Nearest(centroids)
        self._product = Product(weights)

    def __call__(self, vectors: Vectors) -> Entries:
        points = vectors - self._mean
        lists = self._nearest(points)
        points -= self._nearest.centroids[lists]
        return np.concatenate([lists[:, None], self._product.encode(points)], axis=1)
