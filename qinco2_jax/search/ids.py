"""The caller's ids: checking them, and finding their entries."""

from collections.abc import Set
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qinco2_jax.errors import InputError
from qinco2_jax.search.lists import Lists

Ids: TypeAlias = ArrayLike | Set[int]

_MAX_ID = 2**63 - 1


def as_ids(ids: Ids) -> np.ndarray:
    """Integers of any shape, or a set of them, as int64."""
    array = np.asarray(sorted(ids) if isinstance(ids, Set) else ids)
    if array.size and (array.dtype.kind not in "iu" or array.max() > _MAX_ID):
        raise InputError(f"Ids must be integers that fit in int64, not {array.dtype}.")
    return array.astype(np.int64, copy=False)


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
    if count and lists and ordered[0] < lists.next_id and len(used := lists.only(new)):
        raise InputError(
            f"The id {used.ids.min()} is already in the index. Nothing was added. "
            "To give it the new vector, use replace."
        )
    return new


def following(lists: Lists, count: int) -> np.ndarray:
    """The default ids of `count` new vectors."""
    if lists.next_id + max(count, 1) - 1 > _MAX_ID:
        raise InputError("The ids have reached the largest int64. Give ids of your own.")
    return lists.next_id + np.arange(count, dtype=np.int64)


def locate(lists: Lists, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The list and the entry of each id, refusing an unknown one."""
    found = lists.only(ids)
    if len(unknown := ids[~np.isin(ids, found.ids)]):
        raise InputError(f"The id {unknown[0]} is not in the index.")
    order = np.argsort(found.ids)
    rows = order[np.searchsorted(found.ids, ids, sorter=order)]
    return found.lists_of(rows), found.entries[rows]


def check_truth(lists: Lists, ids: np.ndarray) -> None:
    """Refuses ground truth that names an unknown id."""
    try:
        locate(lists, ids)
    except InputError as error:
        raise InputError(f"The ground truth is for another database. {error}") from None
