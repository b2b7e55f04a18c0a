"""A row's scale and norm as two short floats in one 32-bit word, which no range of levels limits.

From the highest bit down: the first 20 bits of the norm as a float32, a mark, and 11 bits of the
scale, which runs from 2⁻⁸ to nearly 2⁸. No word is 0, so 0 can stand for none.

Under cosine, the mark means a zero vector. Under the inner product it means a row that is far
longer than its list's centroid suggests, which every search therefore looks at.
"""

import numpy as np

from qinco2_jax.search.native.header import C

_LARGEST = 1e38  # the limit on a norm, so that rounding it up cannot make it infinite


def of_scales(scales: np.ndarray) -> np.ndarray:
    """Returns words that hold these scales, rounded, and a norm of 0."""
    bits = np.asarray(scales, np.float32).view(np.int32) - C.SCALE_BIAS + (1 << C.SCALE_SHIFT - 1)
    return (bits >> C.SCALE_SHIFT).clip(1, C.SCALE_MASK).astype(np.uint32)


def of_norms(norms: np.ndarray) -> np.ndarray:
    """Returns the bits of a word that hold these norms, rounded."""
    bits = np.asarray(norms, np.float32).clip(-_LARGEST, _LARGEST).view(np.uint32)
    return (bits + 0x800) & np.uint32(C.NORM_MASK % 2**32)


def scales(words: np.ndarray) -> np.ndarray:
    """Returns the scale that each word holds."""
    return (((words & C.SCALE_MASK) << C.SCALE_SHIFT) + C.SCALE_BIAS).view(np.float32)


def norms(words: np.ndarray) -> np.ndarray:
    """Returns the norm that each word holds."""
    return (words & np.uint32(C.NORM_MASK % 2**32)).view(np.float32)
