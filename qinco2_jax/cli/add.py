"""Adds vectors to an index. Without --ids, they are numbered on from its largest id.

After a kill, the same command resumes.

Example:
    qinco2 add --index=base.index --database=more.parquet --ids=more.parquet:id
    qinco2 add --index=empty.index --database=base.npy --output=part.index --shard=2 --num_shards=8
"""

import contextlib
from pathlib import Path

import numpy as np

from qinco2_jax.cli import options, runtime, shards
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.errors import InputError
from qinco2_jax.host.stretch import Stretch
from qinco2_jax.search.index import Index
from qinco2_jax.search.store.ids import check_new
from qinco2_jax.storage import atomic, disk, places
from qinco2_jax.storage.foreign.ids import read_ids
from qinco2_jax.storage.foreign.vectors import open_vectors
from qinco2_jax.storage.own import codes


def _define_flags(values: Flags) -> None:
    text = "The index file. Without --output it is replaced in one step."
    define(values, "index", str, None, text)
    define(values, "database", str, None, "The vectors to add.")
    options.define_ids(values)
    define(values, "output", str, None, "A new file. Shards go to NAME-00002-of-00008.index.")
    define(values, "replace", bool, False, "Replaces the vectors whose ids are in use.")
    text = "How hard encoding searches. By default it is the build's."
    define(values, "effort", float, None, text)
    shards.define_shards(values)


def _run(values: Flags) -> None:
    vectors = open_vectors(values.database)
    ids, id_files = read_ids(values.ids) if values.ids else (None, [])
    source = atomic.resolve(values.index)
    with runtime.working_alone(values) as process, contextlib.ExitStack() as stack:
        whole = atomic.resolve(values.output or source)
        shard, num_shards = shards.choose_shard(values, process, whole)
        if num_shards > 1 and not values.output:
            raise InputError("Each shard fills its own copy of the index: give --output.")
        name = codes.shard_path(whole, shard, num_shards)
        output = atomic.check_output(name, [*vectors.files, *id_files], kind="index")
        if str(output) == str(source):
            # Without the lock, one command would undo another.
            stack.enter_context(places.backend(source).locked_file(source))
        index = Index.load(source)
        before = len(index)
        rows = range(len(vectors) * shard // num_shards, len(vectors) * (shard + 1) // num_shards)
        if num_shards > 1:
            if before:
                raise InputError(
                    f"{source} holds {before:,} vectors, which every shard would repeat. Make an "
                    "empty index with build_index --empty."
                )
            if ids is None:
                ids = np.arange(rows.start, rows.stop)
            else:
                ids = check_new(ids, len(vectors), None)[rows.start : rows.stop]
        # What is encoded stays in this folder until the index is saved.
        (folder := codes.partial_path(output)).mkdir(0o700, parents=True, exist_ok=True)
        stack.callback(_remove_if_unused, folder)
        busy = f"Another process is writing {output}. Wait for it."
        with disk.locked_folder(folder, busy):
            part = Stretch(vectors, rows)
            index.add(part, ids, replace=values.replace, workdir=folder, effort=values.effort)
            index.save(output)
        atomic.remove(folder)
    added = len(index) - before
    print(f"Added {added:,} vectors and replaced {len(rows) - added:,}: it has {len(index):,}.")


def _remove_if_unused(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


COMMAND = Command(__doc__, _define_flags, _run, required=("index", "database"))
