"""A row's scale and norm as two short floats in one 32-bit word, which no range of levels limits.

From the highest bit down: the first 20 bits of the norm as a float32, a flag for a zero vector, and
11 bits of the scale, which runs from 2⁻⁸ to nearly 2⁸. No word is 0, so 0 can stand for none.
"""

import numpy as np

ZERO_FLAG = np.uint32(0x800)

_SCALE_MASK, _SCALE_SHIFT, _SCALE_BIAS = 0x7FF, 16, 119 << 23
_NORM_MASK = np.uint32(0xFFFFF000)
_LARGEST = 1e38


def of_scales(scales: np.ndarray) -> np.ndarray:
    """Words with the nearest scales, and a norm of 0."""
    bits = np.asarray(scales, np.float32).view(np.int32) - _SCALE_BIAS + (1 << _SCALE_SHIFT - 1)
    return (bits >> _SCALE_SHIFT).clip(1, _SCALE_MASK).astype(np.uint32)


def of_norms(norms: np.ndarray) -> np.ndarray:
    """The bits to add for the nearest norms."""
    bits = np.asarray(norms, np.float32).clip(-_LARGEST, _LARGEST).view(np.uint32)
    return (bits + 0x800) & _NORM_MASK


def scales(words: np.ndarray) -> np.ndarray:
    """Those that the words hold."""
    return (((words & _SCALE_MASK) << _SCALE_SHIFT) + _SCALE_BIAS).view(np.float32)


def norms(words: np.ndarray) -> np.ndarray:
    """Those that the words hold."""
    return (words & _NORM_MASK).view(np.float32)
