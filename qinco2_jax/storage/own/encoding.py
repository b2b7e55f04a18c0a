"""From a vector file to a code file, resumably, and back."""

import dataclasses
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax import origins
from qinco2_jax.codec.checks import check_vector_shape
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import naming, passing_over_bad_input
from qinco2_jax.host import batches, metrics
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage import atomic, kinds, places
from qinco2_jax.storage.own import codes, journal, manifest


def encode_to_file(
    model: Model,
    vectors: Rows,
    output: Path,
    options: EncodeOptions,
    shard: int = 0,
    num_shards: int = 1,
    metric: str | None = None,
) -> tuple[Path, int]:
    """Encodes one shard of `vectors`. Returns its file, and how many rows were done already."""
    check_vector_shape(vectors, model.dim, vectors.source)
    metric = metrics.choose_metric(metric, vectors, model)
    model = metrics.under_metric(model, metric)
    vectors = metrics.for_metric(vectors, metric, model)
    path = codes.shard_path(output, shard, num_shards)
    path = atomic.check_output(path, vectors.files, kind="codes")
    rows = range(len(vectors) * shard // num_shards, len(vectors) * (shard + 1) // num_shards)
    origin = {
        "model": fingerprint(model),
        "metric": metrics.coded_for(metric),
        "options": dataclasses.asdict(options),
        "input": _identify(vectors, num_shards),
        "shard": shard,
        "num_shards": num_shards,
    }
    # Times tell whether work can be reused. They stay out of the record, whose bytes repeat.
    changed = max(file.stat().st_mtime_ns for file in vectors.files)
    if num_shards > 1 and (found := places.status(path)) and found.st_mtime_ns > changed:
        with passing_over_bad_input():
            if (earlier := codes.read_origin(path)) and not origins.differences(earlier, origin):
                return path, len(rows)
    partial, busy = codes.partial_path(path), f"Another process is writing {path}. Wait for it."
    with naming(path), journal.Journal.open(partial, busy, 0o600) as progress:
        done = progress.resume(origin | {"changed": changed})
        blocks = batches.encode_blocks(model, vectors, options, rows[done:])
        progress.extend(batches.with_progress(blocks, len(rows), "Encoding", done=done))
        shape = len(rows), options.code_width(model.config)
        fields = {"descr": model.config.code_dtype.str, "fortran_order": False, "shape": shape}
        record = manifest.dumps("codes", origin | {"crc32": manifest.file_checksum(partial)})
        with atomic.open_atomic(path) as file, partial.open("rb") as values:
            file.write(_header(fields, b" # " + record.replace(b"\n", b"")))
            shutil.copyfileobj(values, file)
        journal.remove(partial)
    if kinds.kind_of(kinds.old_record(path)) == "record":
        atomic.remove(kinds.old_record(path))
    return path, done


def decode_to_file(model: Model, code_rows: Rows, output: Path) -> None:
    """Writes reconstructions as a float32 .npy file, a block at a time."""
    blocks = batches.decode_blocks(model, code_rows)
    # NumPy writes the fields in another order. By ours, `kinds` tells this file from originals.
    fields = {"shape": (len(code_rows), model.dim), "fortran_order": False, "descr": "<f4"}
    with atomic.open_atomic(output) as file:
        file.write(_header(fields))
        for block in batches.with_progress(blocks, len(code_rows), "Decoding"):
            file.write(block.tobytes())


def _header(fields: dict[str, Any], comment: bytes = b"") -> bytes:
    text = repr(fields).encode() + comment
    text += b" " * (-(len(text) + 11) % 64) + b"\n"
    return np.lib.format.magic(1, 0) + len(text).to_bytes(2, "little") + text


def _identify(vectors: Rows, num_shards: int) -> dict[str, Any]:
    ends = vectors.read(0, 16).tobytes() + vectors.read(max(0, len(vectors) - 16)).tobytes()
    identity = {"shape": list(vectors.shape), "crc32_of_ends": zlib.crc32(ends)}
    return identity | ({"crc32": vectors.quick_checksum()} if num_shards > 1 else {})
