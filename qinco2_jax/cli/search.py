"""Searches an index or a code file, and writes an .npz file with `distances` and `ids`.

Example:
    qinco2 search --index=base.index --queries=queries.npy --k=10 --output=results.npz
    qinco2 search --model=runs/mine --codes=codes.npy --queries=queries.npy --output=results.npz

Codes are searched on all devices, those of a cluster too, and their ids are row numbers.
With --radius it also has `limits`: query i has the results from limits[i] to limits[i + 1].
"""

import time
from typing import Any

import numpy as np

from qinco2_jax.cli import options, runtime
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.errors import InputError
from qinco2_jax.search.index import Index
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.vectors import Vectors, open_vectors

_KNOBS = {
    "nprobe": "Lists to scan. The index has its own default for this flag and the next five.",
    "aq_shortlist": "Candidates that the additive scan passes on.",
    "pair_shortlist": "Candidates that the network re-ranks. 0 skips it.",
    "exact_shortlist": "Candidates whose --originals are read.",
    "ef_search": "The width of the search for lists, if they have an HNSW graph.",
    "patience": "The scan ends when this many lists in a row have given no candidate.",
}
_FOR_AN_INDEX = (*_KNOBS, "radius", "max_results", "originals", "mmap")
_FOR_CODES = ("model", "codes", "metric", "shortlist", *runtime.CLUSTER_FLAGS)


def _define_flags(values: Flags) -> None:
    define(values, "index", str, None, "The --output of build_index.")
    define(values, "queries", str, None, "A file of vectors.")
    define(values, "k", int, 10, "Results for each query.")
    text = "Replaces --k: finds every vector below this distance, or above this similarity."
    define(values, "radius", float, None, text)
    define(values, "max_results", int, 10_000_000, "Refuses a --radius that finds more results.")
    define(values, "output", str, None, "The .npz file to write.")
    define(values, "originals", str, None, "The indexed vectors, to re-rank by exact distances.")
    for name, description in _KNOBS.items():
        define(values, name, int, None, description)
    define(values, "mmap", bool, False, "Leaves the lists on disk.")
    options.define_model(values)
    define(values, "codes", str, None, "A code file of --model, to search instead of --index.")
    options.define_metric(values)
    define(values, "shortlist", int, None, "With --codes: candidates that the model decodes.")
    options.define_dataset(values)
    runtime.define_cluster(values)


def _run(values: Flags) -> None:
    if not values.index and not (values.model and values.codes):
        raise InputError("Give --index, or --model and --codes. See --help for an example.")
    source, others = ("--index", _FOR_CODES) if values.index else ("--codes", _FOR_AN_INDEX)
    if unused := [name for name in others if values[name].present]:
        raise InputError(f"--{unused[0]} has no meaning with {source}: leave it out.")
    queries = options.open_part(values, "queries")
    originals = open_vectors(values.originals) if values.originals else None
    inputs = queries, originals, values.index, values.model, values.codes
    output = options.checked_output(values, "results", *inputs)
    if values.index:
        found, seconds = _search_index(values, queries, originals)
    else:
        from qinco2_jax.cli import search_codes  # it imports JAX, which an index may not need

        found, seconds = search_codes.search(values, queries)
    if found is None:  # another process writes them
        return
    with atomic.open_atomic(output) as file:
        names = ("limits", "distances", "ids")[-len(found) :]
        np.savez(file, **dict(zip(names, found, strict=True)))
    print(f"Searched {len(queries):,} queries in {seconds:.2f} s, and wrote {output}.")


def _search_index(values: Flags, queries: Vectors, originals: Vectors | None) -> tuple[Any, float]:
    index = Index.load(values.index, values.mmap)
    knobs = {name: values[name].value for name in _KNOBS if values[name].value is not None}
    start = time.perf_counter()
    if values.radius is None:
        found: Any = index.search(queries, values.k, originals=originals, **knobs)
    elif unused := sorted(
        (knobs.keys() - {"nprobe"}) | {name for name in ["k"] if values[name].present}
    ):
        raise InputError(f"--{unused[0]} has no meaning with --radius: leave it out.")
    else:
        most = values.max_results
        found = index.range_search(
            queries, values.radius, originals=originals, max_results=most, **knobs
        )
    return found, time.perf_counter() - start


COMMAND = Command(__doc__, _define_flags, _run, required=("output",))
