"""The caller's ids: checking them, and finding their entries."""

import itertools
from collections.abc import Sequence, Set
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qinco2_jax.errors import InputError
from qinco2_jax.search.score.block import Block
from qinco2_jax.search.store.lists import Lists

Ids: TypeAlias = ArrayLike | Set[int]

MAX_ID = 2**63 - 1
_SORTED_IDS = 2**24  # at a time, when looking for one that two indexes share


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


def check_new(ids: Ids, count: int, lists: Lists | None) -> np.ndarray:
    """Ids for `count` new vectors, refusing one that is negative, repeated or in `lists`."""
    new = as_ids(ids).ravel()
    if len(new) != count:
        raise InputError(f"There are {len(new):,} ids for {count:,} vectors.")
    ordered = np.sort(new)
    if count and ordered[0] < 0:
        raise InputError(
            f"The id {ordered[0]} is negative. Ids start at 0, and -1 means no result."
        )
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise InputError(f"The id {repeated[0]} is given twice. Nothing was added.")
    if count and lists and ordered[0] < lists.next_id and len(used := lists.only(new, True).ids):
        raise InputError(
            f"The id {used.min()} is already in the index. Nothing was added. "
            "To give it the new vector, use replace."
        )
    return new


def following(lists: Lists, count: int) -> np.ndarray:
    """The default ids of `count` new vectors."""
    if lists.next_id + max(count, 1) - 1 > MAX_ID:
        raise InputError("The ids have reached the largest int64. Give ids of your own.")
    return lists.next_id + np.arange(count, dtype=np.int64)


def locate(lists: Lists, ids: np.ndarray) -> Block:
    """The list and the entry of each id, refusing an unknown one."""
    found = lists.only(ids)
    if len(unknown := ids[~np.isin(ids, found.ids)]):
        raise InputError(f"The id {unknown[0]} is not in the index.")
    order = np.argsort(found.ids)
    rows = order[np.searchsorted(found.ids, ids, sorter=order)]
    return found.take(rows)


def check_truth(lists: Lists, ids: np.ndarray) -> None:
    """Refuses ground truth that names an unknown id."""
    try:
        locate(lists, ids)
    except InputError as error:
        raise InputError(f"The ground truth is for another database. {error}") from None


def find_shared(several: Sequence[Lists]) -> int | None:
    """An id that two of them have. Where their ranges overlap it sorts a share at a time."""
    filled = [lists for lists in several if len(lists)]
    ranges = sorted(
        (min(int(s.ids.min()) for s in f.segments if len(s)), f.next_id) for f in filled
    )
    if all(earlier[1] <= later[0] for earlier, later in itertools.pairwise(ranges)):
        return None
    shares = -(-sum(map(len, filled)) // _SORTED_IDS)
    for share in range(shares):
        blocks = (block for lists in filled for block in lists.id_blocks())
        # The remainder by a large prime spreads ids that are all even, for instance.
        ids = np.concatenate([block[block % 1_000_003 % shares == share] for block in blocks])
        ids.sort()
        if len(repeated := ids[1:][ids[1:] == ids[:-1]]):
            return int(repeated[0])
    return None


def _as_array(ids: Ids) -> np.ndarray:
    try:
        return np.asarray(sorted(ids) if isinstance(ids, Set) else ids)
    except ValueError:
        raise InputError("Ids must be one sequence of integers, not a mix of sequences.") from None
