"""Adds vectors to an index. Without --ids, theirs go on from the largest so far.

Example:
    qinco2 add --index=base.index --database=more.parquet --ids=more.parquet:id
"""

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.search.index import Index
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.ids import read_ids
from qinco2_jax.storage.foreign.vectors import open_vectors


def _define_flags(values: Flags) -> None:
    define(values, "index", str, None, "The index file, which is replaced in one step.")
    define(values, "database", str, None, "The vectors to add.")
    options.define_ids(values)
    define(values, "replace", bool, False, "An id that is in use gets the new vector.")
    define(values, "effort", float, None, "How hard encoding searches. The default is 1.")


def _run(values: Flags) -> None:
    vectors = open_vectors(values.database)
    ids = read_ids(values.ids)[0] if values.ids else None
    path = atomic.check_output(values.index, vectors.files)
    with atomic.locked_file(path):  # or one of two commands would undo the other
        index = Index.load(path)
        before = len(index)
        index.add(vectors, ids, replace=values.replace, effort=values.effort)
        index.save(path)
    added = len(index) - before
    print(f"Added {added:,} vectors and replaced {len(vectors) - added:,}: it has {len(index):,}.")


COMMAND = Command(__doc__, _define_flags, _run, required=("index", "database"))
