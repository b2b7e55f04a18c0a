"""Filters: which rows a search may return, and to which queries."""

import weakref
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.host.ids import Ids, as_id_set
from qinco2_jax.search.store.lists import Lists, Segment, Selection
from qinco2_jax.search.store.lookup import Lookup, Wanted


class Filter:
    """A set of ids, for `allowed_ids`. It finds their rows once, and follows later changes."""

    def __init__(self, ids: Ids) -> None:
        if len(parts := _parts(ids) or []) > 1 and not _is_column(parts):
            raise InputError(
                f"A filter is one flat sequence of ids, but these are {len(parts):,}. For a filter "
                "for each query, prepare each by itself, and give the search a list of them."
            )
        self._wanted = Wanted(np.array(as_id_set(ids)))
        self._found = weakref.WeakKeyDictionary[Lookup, Selection]()

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Filter, (np.unique(self._wanted.ids),)

    def select(self, lists: Lists, is_one_of_many: bool = False) -> list[tuple[Segment, Selection]]:
        """Returns each segment with its allowed rows. A segment's ids are searched only once."""
        self._wanted.will_repeat |= is_one_of_many
        parts = []
        for segment in lists.segments:
            if (found := self._found.get(segment.lookup)) is None:
                rows = segment.lookup.find(self._wanted)
                found = Selection(rows.searchsorted(segment.offsets), rows)
                self._found[segment.lookup] = found
            parts += [(segment, found)] if len(found.rows) else []
        return parts


Allowed: TypeAlias = Ids | Filter | Sequence[Ids | Filter] | None


def for_queries(allowed: Allowed, count: int) -> list[tuple[Any, np.ndarray | slice]]:
    """Each distinct filter as the caller gave it, with the numbers of the queries that have it."""
    if (parts := _parts(allowed)) is None:
        return [(allowed, slice(None))]
    if len(parts) != count:
        raise InputError(
            f"allowed_ids has {len(parts):,} filters for {count:,} queries. Give one for each "
            "query, or one flat sequence of ids for all."
        )
    if any(part is None or _is_one_id(part) for part in parts):
        raise InputError(
            "allowed_ids has a null or a bare id among its filters. Put each query's ids in a "
            "sequence: an empty one allows none, and index.ids() allows all."
        )
    askers: dict[int, list[int]] = {}
    for number, part in enumerate(parts):
        askers.setdefault(id(part), []).append(number)
    return [(parts[numbers[0]], np.array(numbers)) for numbers in askers.values()]


def _parts(allowed: Any) -> list[Any] | None:
    """Returns `allowed` as a list if it is a sequence of filters, and otherwise None."""
    if isinstance(allowed, list | tuple):
        return list(allowed) if allowed and not _is_one_id(allowed[0]) else None
    if allowed is None or isinstance(allowed, Filter | range | set | frozenset):
        return None
    array = np.asanyarray(allowed)
    if hasattr(allowed, "columns"):  # a data frame, or an Arrow table
        if array.shape[1] != 1:
            raise InputError(
                f"allowed_ids has {array.shape[1]} columns. Give the one with the ids."
            )
        array = array[:, 0]
    if array.dtype == object and array.ndim == 1:
        return _parts(list(array))
    return list(array) if array.ndim > 1 else None


def _is_one_id(item: Any) -> bool:
    return np.isscalar(item) or getattr(item, "shape", None) == ()


def _is_column(parts: list[Any]) -> bool:
    """Whether these are the rows of a table with one column, which is one sequence of ids."""
    return all(hasattr(part, "__len__") and len(part) == 1 for part in parts)
