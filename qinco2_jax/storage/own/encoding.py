"""From a vector file to a code file, resumably, and back."""

import dataclasses
import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.checks import check_vector_shape
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import naming, passing_over_bad_input
from qinco2_jax.host import batches
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage import atomic, places
from qinco2_jax.storage.foreign.formats import npy
from qinco2_jax.storage.foreign.vectors import Vectors
from qinco2_jax.storage.own import codes
from qinco2_jax.storage.own.journal import Journal


def encode_to_file(
    model: Model,
    vectors: Rows,
    output: Path,
    options: EncodeOptions,
    shard: int = 0,
    num_shards: int = 1,
) -> tuple[Path, int]:
    """Encodes one shard of `vectors`. Returns its file, and how many rows were done already."""
    limits.check_int("num_shards", num_shards, 1, 99_999)
    limits.check_int("shard", shard, 0, num_shards - 1)
    check_vector_shape(vectors, model.dim, vectors.source)
    path = atomic.check_output(codes.shard_path(output, shard, num_shards), vectors.files)
    rows = range(len(vectors) * shard // num_shards, len(vectors) * (shard + 1) // num_shards)
    job = {
        "model": fingerprint(model),
        "options": dataclasses.asdict(options),
        "input": _identify(vectors, num_shards),
        "shard": shard,
        "num_shards": num_shards,
    }
    # Times tell whether work can be reused. They stay out of the record, whose bytes repeat.
    changed = max(file.stat().st_mtime_ns for file in vectors.files)
    if num_shards > 1 and _is_finished(path, job, changed):
        return path, len(rows)
    shape = (len(rows), options.code_width(model.config))
    npy.write_header(header := io.BytesIO(), shape, model.config.code_dtype)
    busy = f"Another process is writing {path}. Wait for it."
    with naming(path), Journal.open(codes.partial_path(path), busy) as partial:
        done = partial.resume(job | {"changed": changed}, header.getvalue(), _is_done_by)
        blocks = batches.encode_blocks(model, vectors, options, rows[done:])
        partial.extend(batches.with_progress(blocks, len(rows), "Encoding", done=done))
        codes.publish(codes.partial_path(path), path, job)
    return path, done


def decode_to_file(model: Model, code_rows: Vectors, output: Path) -> None:
    """Writes reconstructions as a float32 .npy file, a block at a time."""
    blocks = batches.decode_blocks(model, code_rows)
    with atomic.open_atomic(output) as file:
        npy.write_header(file, (len(code_rows), model.dim), np.dtype(np.float32))
        for block in batches.with_progress(blocks, len(code_rows), "Decoding"):
            file.write(block.tobytes())


def _is_finished(path: Path, job: dict[str, Any], changed: int) -> bool:
    """Whether `path` holds this job's codes, made after the input last `changed`."""
    found = places.status(path)
    with passing_over_bad_input():
        is_newer = found is not None and found.st_mtime_ns > changed
        return is_newer and _is_done_by(job, codes.read_origin(path) or {})
    return False


def _is_done_by(job: dict[str, Any], earlier: dict[str, Any]) -> bool:
    """Whether an earlier job's codes serve this one. Any precision serves "auto"."""
    if job["options"]["precision"] == "auto" and "options" in earlier:
        earlier = earlier | {"options": earlier["options"] | {"precision": "auto"}}
    return job.items() <= earlier.items()


def _identify(vectors: Rows, num_shards: int) -> dict[str, Any]:
    ends = vectors.read(0, 16).tobytes() + vectors.read(max(0, len(vectors) - 16)).tobytes()
    identity = {"shape": list(vectors.shape), "crc32_of_ends": zlib.crc32(ends)}
    return identity | ({"crc32": vectors.checksum()} if num_shards > 1 else {})
