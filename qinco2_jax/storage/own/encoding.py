"""From a vector file to a code file, resumably, and back."""

import contextlib
import dataclasses
import io
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.checks import check_vector_shape
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import Unavailable, naming, passing_over_bad_input
from qinco2_jax.host import batches
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage import atomic, disk, places
from qinco2_jax.storage.foreign.formats import npy
from qinco2_jax.storage.foreign.vectors import Vectors
from qinco2_jax.storage.own import codes, manifest

_SAVE_SECONDS = 2.0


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
    with naming(path), _Partial.open(path, job | {"changed": changed}) as partial:
        done = partial.resume(shape, model.config.code_dtype)
        blocks = batches.encode_blocks(model, vectors, options, rows[done:])
        try:
            for block in batches.with_progress(blocks, len(rows), "Encoding", done=done):
                partial.append(block)
        except Unavailable:
            with contextlib.suppress(OSError):  # the first failure is the one to report
                partial.save()
            raise
        partial.save()  # publishing may fail, too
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


class _Partial:
    """A code file that is still growing, with a record of how much of it is safely written."""

    def __init__(self, file: BinaryIO, record: Path, job: dict[str, Any]) -> None:
        self._file, self._record, self._job = file, record, job
        self._written, self._saved_at = {"rows": 0, "bytes": 0, "crc32": 0}, time.monotonic()

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, job: dict[str, Any]) -> Iterator["_Partial"]:
        name = codes.partial_path(path)
        record = codes.record_path(name)
        name.parent.mkdir(parents=True, exist_ok=True)
        with name.open("a+b") as file:
            disk.lock(file.fileno(), f"Another process is writing {path}. Wait for it.")
            try:
                yield cls(file, record, job)
            finally:
                # Saved progress outlives every error. The next run decides whether it still fits.
                with contextlib.suppress(Unavailable):  # tidying must not fail a finished run
                    if not (places.exists(name) and places.exists(record)):
                        atomic.remove(name)
                        atomic.remove(record)

    def resume(self, shape: tuple[int, int], dtype: np.dtype) -> int:
        """Keeps what an earlier run of the same job saved, and returns its row count."""
        with passing_over_bad_input():  # the record is absent or damaged
            saved = manifest.read(self._record, "progress")
            if _is_done_by(self._job, saved["job"]):
                self._file.truncate(saved["bytes"])
                if manifest.file_checksum(Path(self._file.name)) == saved["crc32"]:
                    self._written = {name: saved[name] for name in self._written}
                    return saved["rows"]
        atomic.remove(self._record)
        self._file.truncate(0)
        npy.write_header(header := io.BytesIO(), shape, dtype)
        self._write(header.getvalue(), 0)
        return 0

    def append(self, block: np.ndarray) -> None:
        """Adds rows, and now and then makes them durable."""
        self._write(block.tobytes(), len(block))
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        """Makes the rows so far durable."""
        self._file.flush()
        os.fsync(self._file.fileno())
        manifest.write(self._record, "progress", {"job": self._job} | self._written)
        self._saved_at = time.monotonic()

    def _write(self, data: bytes, rows: int) -> None:
        self._file.write(data)
        self._written = {
            "rows": self._written["rows"] + rows,
            "bytes": self._written["bytes"] + len(data),
            "crc32": zlib.crc32(data, self._written["crc32"]),
        }
