"""Joining the lists of indexes that have the same tables."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.search.store import ids as ids_lib
from qinco2_jax.search.store import index_file
from qinco2_jax.search.store.lists import Lists, Segment, merge, stretches
from qinco2_jax.search.store.tables import Tables


def check_same_tables(first: Tables, second: Tables, label: str) -> None:
    """Refuses tables that would decode a row differently. `label` names `second` in the error."""
    remedy = "Only copies of one empty index can be merged. Nothing was merged."
    mine, theirs = _facts(first), _facts(second)
    names = (n for n in mine | theirs if not np.array_equal(mine.get(n, []), theirs.get(n, [])))
    if parts := ", ".join(dict.fromkeys(name.partition(":")[0] for name in names)):
        raise InputError(f"{label} has other tables, which differ in: {parts}. {remedy}")


def joined(several: Sequence[Lists], labels: Sequence[str], may_copy: bool) -> Lists:
    """Joins the lists, refusing a shared id. With `may_copy` it also merges their segments."""
    if (shared := ids_lib.find_shared(several)) is not None:
        wanted = np.array([shared])
        owners = [n for n, own in zip(labels, several, strict=True) if own.only(wanted).ids.size]
        raise InputError(
            f"The id {shared} is both in {owners[0]} and in {owners[1]}. Nothing was merged."
        )
    first, segments = next((lists for lists in several if len(lists)), several[0]), list[Segment]()
    every = (own for lists in several for s in lists.segments if len(s) for own in _for(first, s))
    for own in dataclasses.replace(first, segments=tuple(every)).by_layout().values():
        segments += [merge(own)] if may_copy and len(own) > 1 else own
    next_id = max(lists.next_id for lists in several)
    return dataclasses.replace(first, segments=tuple(segments), next_id=next_id)


def _for(lists: Lists, segment: Segment) -> list[Segment]:
    """The segment in the layout of these lists, which that of an older file may not be."""
    if segment.layout in lists.layout.kinds:
        return [segment]
    return lists.segments_of([segment.take(rows) for _, (rows,) in stretches([segment])])


def _facts(tables: Tables) -> dict[str, Any]:
    """Returns what must be equal in two indexes for them to be merged, with the arrays as bits.

    The shallow decoder is left out: no row depends on it, and `recalibrate` may drop it.
    """
    facts: dict[str, Any] = {"metric": tables.metric.name, "ranking": repr(tables.columns.formula)}
    for name, array in index_file.table_arrays(tables).items():
        facts[name] = [] if name.startswith("shallow") else array.view(f"u{array.itemsize}")
    return facts | {"refine_bits": tables.layout.refinement_bytes}
