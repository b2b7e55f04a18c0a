"""A caller's ids as an array."""

from collections.abc import Set
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qinco2_jax.errors import InputError

Ids: TypeAlias = ArrayLike | Set[int]

MAX_ID = 2**63 - 1


def as_ids(ids: Ids) -> np.ndarray:
    """Integers of any shape, or a set of them, as int64."""
    array = _as_array(ids)
    if array.size and (array.dtype.kind not in "iu" or array.max() > MAX_ID):
        raise InputError(f"Ids must be integers that fit in int64, not {array.dtype}.")
    return array.astype(np.int64, copy=False)


def as_id_set(ids: Ids) -> np.ndarray:
    """`as_ids`, flat, refusing a mask in the place of the ids that it marks."""
    array = _as_array(ids)
    is_bytes = array.dtype.kind in "iu" and array.itemsize == 1
    is_binary = array.dtype.kind in "iu" and array.size > (2 if is_bytes else 16)
    is_binary = is_binary and array.min() >= 0 and array.max() <= 1
    if array.size and (array.dtype == bool or is_binary or (is_bytes and array.size > 256)):
        raise InputError(
            "These are not ids, but look like a mask. Give the ids that it marks, as integers: "
            "numpy.flatnonzero(mask), after numpy.unpackbits if it is packed."
        )
    return as_ids(array).ravel()


def _as_array(ids: Ids) -> np.ndarray:
    if isinstance(ids, np.ndarray) and hasattr(ids, "mask") and np.any(ids.mask):
        raise InputError("Some of these ids are masked. Leave them out, with ids.compressed().")
    try:
        return np.asarray(sorted(ids) if isinstance(ids, Set) else ids)
    except ValueError:
        raise InputError("Ids must be one sequence of integers, not a mix of sequences.") from None
