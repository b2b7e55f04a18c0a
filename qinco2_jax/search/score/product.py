"""A model's product codes on the host, without JAX. `codec/product.py` explains them."""

import functools

import numpy as np

from qinco2_jax.host.weights import Weights
from qinco2_jax.search import sizes
from qinco2_jax.search.native.library import Matrix
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.block import Entries
from qinco2_jax.search.score.ranking import Offsets

_RUN = 768  # rows that are encoded at once: NumPy is quick only along a long axis
# OpenBLAS gives a larger product to its own threads, for which the callers' threads would queue.
_ONE_THREAD = 2**18


class Product:
    """Encodes and decodes what the earlier steps leave of a vector. A model may have no groups.

    Attributes:
        axes: (groups * width, dim).
        codebooks: (groups, size, width), in the data's units.
    """

    def __init__(self, weights: Weights) -> None:
        self.axes = np.empty((0, weights.dim), np.float32)
        self.codebooks = np.empty((0, weights.config.codebook_size, 1), np.float32)
        if weights.config.product_steps:
            self.axes = weights.params["product"]["axes"].reshape(-1, weights.dim)
            self.codebooks = weights.params["product"]["codebooks"] * weights.scale

    def __len__(self) -> int:
        return len(self.codebooks)

    def encode(self, offsets: Offsets) -> Entries:
        """Returns the nearest codeword in each group, or the first of several."""
        groups, size, width = self.codebooks.shape
        codes = np.empty((groups, len(offsets)), np.min_scalar_type(size - 1))
        countdown = np.arange(size, dtype=codes.dtype)[::-1, None]
        tile = max(16, _ONE_THREAD // (size * (width + 1)))
        for start in range(0, len(offsets) * bool(groups), _RUN):
            some = offsets[start : start + _RUN]
            parts = np.ones((groups, width + 1, len(some)), np.float32)
            parts[:, :width] = self._onto_axes(some).reshape(-1, groups, width).transpose(1, 2, 0)
            step = max(1, sizes.CACHE_VALUES // 2 // (size * len(some)))
            for own in (slice(first, first + step) for first in range(0, groups, step)):
                gains = np.empty((len(parts[own]), size, len(some)), np.float32)
                for rows in (slice(first, first + tile) for first in range(0, len(some), tile)):
                    np.matmul(self._gains[own], parts[own, :, rows], out=gains[:, :, rows])
                # `argmax` is slow over so short an axis: adding would take half as long again.
                is_best = (gains == gains.max(axis=1, keepdims=True)).view(np.uint8)
                codes[own, start : start + _RUN] = (is_best * countdown).max(axis=1)
        return (size - 1 - codes).T

    def decode(self, codes: Entries) -> Offsets:
        """Returns the offsets that these codes stand for. It ignores any columns after them."""
        groups, size, width = self.codebooks.shape
        places = codes[:, :groups] + size * np.arange(groups)
        parts = self.codebooks.reshape(-1, width).take(places, axis=0, mode="clip")
        return self._from_axes(parts.reshape(len(codes), groups * width))

    @functools.cached_property
    def _gains(self) -> np.ndarray:
        """Times a part p with a 1 after it, this gives 2 p·c - |c|² for each codeword c."""
        squares = np.square(self.codebooks).sum(axis=2, keepdims=True)
        return np.concatenate([2 * self.codebooks, -squares], axis=2)

    @functools.cached_property
    def _onto_axes(self) -> Matrix:
        return floats.matrix(self.axes)

    @functools.cached_property
    def _from_axes(self) -> Matrix:
        return floats.matrix(self.axes.T)
