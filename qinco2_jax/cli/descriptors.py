"""Real vectors with nothing to download: descriptors of the photographs in scikit-image."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from qinco2_jax.errors import import_extra

DIM = 128
_SIDE, _STRIDE = 16, 5  # pixels of a descriptor, and pixels between two
_PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry")  # in the wheel


def photographs() -> tuple[Sequence[np.ndarray], Sequence[np.ndarray]]:
    """The left three quarters of each, to train on, and the right quarters, to hold out."""
    images = import_extra("skimage.data", "quickstart")
    whole = [getattr(images, name)() for name in _PHOTOGRAPHS]
    parts = [np.split(photo, [photo.shape[1] * 3 // 4], axis=1) for photo in whole]
    left, right = zip(*parts, strict=True)
    return left, right


def _histograms(image: np.ndarray) -> np.ndarray:
    """At each place, like SIFT: how strong the edges of 8 directions are, in 4 x 4 cells."""
    gray = np.atleast_3d(image).mean(axis=2)
    down, across = (ndimage.gaussian_filter(gray, 1.5, order=order) for order in ((1, 0), (0, 1)))
    turns = np.arctan2(down, across)[..., None] / (np.pi / 4) - np.arange(8)
    strengths = np.hypot(down, across)[..., None] * np.maximum(0, 1 - abs((turns + 4) % 8 - 4))
    cells = ndimage.gaussian_filter(strengths, (2, 2, 0))
    return np.lib.stride_tricks.sliding_window_view(cells, (_SIDE, _SIDE), (0, 1))[..., ::5, ::5]


def _descriptors(histograms: np.ndarray) -> np.ndarray:
    """Vectors of length 512, as SIFT's are."""
    vectors = histograms.reshape(*histograms.shape[:-3], DIM)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return (512 * vectors / np.maximum(lengths, 1e-9)).astype(np.float32)


def on_a_grid(image: np.ndarray) -> np.ndarray:
    """The descriptors of every fifth pixel, as (rows, columns, DIM)."""
    return _descriptors(_histograms(image)[::_STRIDE, ::_STRIDE])


def at_random(images: Sequence[np.ndarray], count: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` descriptors, shuffled, and equally many of each image."""
    found = []
    for histograms in map(_histograms, images):
        rows, columns = rng.integers(histograms.shape[:2], size=(count // len(images), 2)).T
        found.append(_descriptors(histograms[rows, columns]))
    return rng.permutation(np.concatenate(found))
