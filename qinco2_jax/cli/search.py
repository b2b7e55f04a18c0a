"""Searches an index, and writes an .npz file with `distances` and `ids`.

Example:
    qinco2 search --index=base.index --queries=queries.npy --k=10 --output=results.npz
"""

import time

import numpy as np

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.search.index import Index
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.vectors import open_vectors

_KNOBS = {
    "nprobe": "Lists to scan. This and the next four default to the index's own.",
    "aq_shortlist": "Candidates that the additive scan passes on.",
    "pair_shortlist": "Candidates that the network re-ranks. 0 skips it.",
    "exact_shortlist": "Candidates whose --originals are read.",
    "ef_search": "The width of the search for lists, if they have an HNSW graph.",
}


def _define_flags(values: Flags) -> None:
    define(values, "index", str, None, "The --output of build_index.")
    define(values, "queries", str, None, "A file of vectors.")
    define(values, "k", int, 10, "Results for each query.")
    define(values, "output", str, None, "The .npz file to write.")
    define(values, "originals", str, None, "The indexed vectors, to re-rank by exact distances.")
    for name, description in _KNOBS.items():
        define(values, name, int, None, description)
    define(values, "mmap", bool, False, "Leaves the lists on disk.")
    options.define_dataset(values)


def _run(values: Flags) -> None:
    queries = options.open_part(values, "queries")
    originals = open_vectors(values.originals) if values.originals else None
    output = options.checked_output(values, queries, originals, values.index, suffix=".npz")
    index = Index.load(values.index, values.mmap)
    knobs = {name: values[name].value for name in _KNOBS}
    start = time.perf_counter()
    distances, ids = index.search(queries, values.k, originals=originals, **knobs)
    seconds = time.perf_counter() - start
    with atomic.open_atomic(output) as file:
        np.savez(file, distances=distances, ids=ids)
    print(f"Searched {len(queries):,} queries in {seconds:.2f} s, and wrote {output}.")


COMMAND = Command(__doc__, _define_flags, _run, required=("index", "output"))
