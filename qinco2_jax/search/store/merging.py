"""Joining the lists of indexes that have the same tables."""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from qinco2_jax import origins
from qinco2_jax.errors import InputError
from qinco2_jax.search.store import ids as ids_lib
from qinco2_jax.search.store import index_file
from qinco2_jax.search.store.lists import Lists, Segment, merge
from qinco2_jax.search.store.tables import Tables


def check_same_tables(first: Tables, second: Tables, label: str) -> None:
    """Refuses tables that would decode a row differently. `label` names `second` in the error."""
    remedy = "Only copies of one empty index can be merged. Nothing was merged."
    both = origins.in_full(_facts(first), _facts(second))
    origins.check(*both, f"{label} has other tables", remedy)


def joined(several: Sequence[Lists], labels: Sequence[str], may_copy: bool) -> Lists:
    """Joins the lists, refusing a shared id. With `may_copy` it also merges their segments."""
    if (shared := ids_lib.find_shared(several)) is not None:
        wanted = np.array([shared])
        owners = [n for n, own in zip(labels, several, strict=True) if own.only(wanted).ids.size]
        raise InputError(
            f"The id {shared} is both in {owners[0]} and in {owners[1]}. Nothing was merged."
        )
    first, segments = next((lists for lists in several if len(lists)), several[0]), list[Segment]()
    for layout in first.by_layout():
        own = [s for lists in several for s in lists.segments if len(s)]
        own = [segment for segment in own if segment.layout.has_words == layout.has_words]
        if any(segment.layout != layout for segment in own) or (may_copy and len(own) > 1):
            own = [merge(own, layout)]
        segments += own
    next_id = max(lists.next_id for lists in several)
    return dataclasses.replace(first, segments=tuple(segments), next_id=next_id)


def _facts(tables: Tables) -> dict[str, Any]:
    """Returns what must be equal in two indexes for them to be merged.

    The shallow decoder is left out: no row depends on it, and `recalibrate` may drop it.
    """
    arrays = index_file.table_arrays(tables)
    facts: dict[str, Any] = {"metric": tables.metric.name}
    for name in (name for name in arrays if not name.startswith("shallow")):
        group = f"the checksum of the {name.partition(':')[0]}"
        facts[group] = zlib.crc32(np.ascontiguousarray(arrays[name]).data, facts.get(group, 0))
    facts["ranking"] = repr(tables.columns.formula)
    return facts | {"refine_bits": tables.layout.refinement_bytes}
