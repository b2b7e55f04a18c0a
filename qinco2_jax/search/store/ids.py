"""Checking new ids, and finding the rows of the ids that an index has."""

import itertools
from collections.abc import Sequence

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.host.ids import MAX_ID, Ids, as_ids
from qinco2_jax.search import sizes
from qinco2_jax.search.score.block import Block
from qinco2_jax.search.store.lists import Lists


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


def locate(lists: Lists, ids: np.ndarray, cause: str = "") -> Block:
    """Returns the rows with these ids, in the same order. An unknown id is refused."""
    found = lists.only(ids)
    order = found.ids.argsort()
    ordered = np.append(found.ids[order], MAX_ID)  # so that every id has a place
    places = ordered.searchsorted(ids)
    if len(unknown := ids[(ordered[places] != ids) | (places == len(order))]):
        raise InputError(f"{cause}The id {unknown[0]} is not in the index.")
    return found.take(order[places])


def find_shared(several: Sequence[Lists]) -> int | None:
    """Returns an id that two of the `Lists` share, or None. It sorts in parts to save memory."""
    filled = [lists for lists in several if len(lists)]
    ranges = sorted(
        (min(int(s.ids.min()) for s in f.segments if len(s)), f.next_id) for f in filled
    )
    if all(earlier[1] <= later[0] for earlier, later in itertools.pairwise(ranges)):
        return None
    shares = -(-sum(map(len, filled)) // (sizes.SAMPLE_VALUES // 8))
    for share in range(shares):
        blocks = (block for lists in filled for block in lists.id_blocks())
        # The remainder by a large prime spreads ids that are all even, for instance.
        ids = np.concatenate([block[block % 1_000_003 % shares == share] for block in blocks])
        ids.sort()
        if len(repeated := ids[1:][ids[1:] == ids[:-1]]):
            return int(repeated[0])
    return None
