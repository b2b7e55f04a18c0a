"""From a vector file to a code file, resumably, and back."""

import contextlib
import dataclasses
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.host import batches
from qinco2_jax.host.rows import Rows, check_vector_shape
from qinco2_jax.storage import atomic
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
    changed = max(map(atomic.modified, vectors.files))
    with contextlib.suppress(InputError, OSError):
        origin = codes.read_origin(path) or {}
        if atomic.modified(path) > changed and _is_done_by(job, origin) and num_shards > 1:
            return path, len(rows)
    shape = (len(rows), options.code_width(model.config))
    with atomic.naming(path), _Partial.open(path, job | {"changed": changed}) as partial:
        done = partial.resume(shape, model.config.code_dtype)
        blocks = batches.encode_blocks(model, vectors, options, rows[done:])
        for block in batches.with_progress(blocks, len(rows), "Encoding", done=done):
            partial.append(block)
        partial.file.flush()
        codes.publish(codes.partial_path(path), path, job)
    return path, done


def decode_to_file(model: Model, code_rows: Vectors, output: Path) -> None:
    """Writes reconstructions as a float32 .npy file, a block at a time."""
    blocks = batches.decode_blocks(model, code_rows)
    with atomic.open_atomic(output) as file:
        npy.write_header(file, (len(code_rows), model.dim), np.dtype(np.float32))
        for block in batches.with_progress(blocks, len(code_rows), "Decoding"):
            file.write(block.tobytes())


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
        self.file, self._record, self._job = file, record, job
        self._rows, self._checksum, self._saved_at = 0, 0, time.monotonic()

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, job: dict[str, Any]) -> Iterator["_Partial"]:
        name = codes.partial_path(path)
        record = codes.record_path(name)
        name.parent.mkdir(parents=True, exist_ok=True)
        with name.open("a+b") as file:
            atomic.lock(file.fileno(), f"Another process is writing {path}. Wait for it.")
            try:
                yield cls(file, record, job)
            except InputError:
                atomic.remove(name)  # the input has to change, so there is nothing to resume
                raise
            finally:
                if not (name.exists() and record.exists()):
                    atomic.remove(name)
                    atomic.remove(record)

    def resume(self, shape: tuple[int, int], dtype: np.dtype) -> int:
        """Keeps what an earlier run of the same job saved, and returns its row count."""
        with contextlib.suppress(InputError):
            saved = manifest.read(self._record, "progress")
            if _is_done_by(self._job, saved["job"]):
                self.file.truncate(saved["bytes"])
                if manifest.file_checksum(Path(self.file.name)) == saved["crc32"]:
                    self._rows, self._checksum = saved["rows"], saved["crc32"]
                    return self._rows
        atomic.remove(self._record)
        self.file.truncate(0)
        npy.write_header(self.file, shape, dtype)
        self.file.flush()
        self._checksum = manifest.file_checksum(Path(self.file.name))
        return 0

    def append(self, block: np.ndarray) -> None:
        """Adds rows, and now and then makes them durable."""
        data = block.tobytes()
        self.file.write(data)
        self._rows, self._checksum = self._rows + len(block), zlib.crc32(data, self._checksum)
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self.file.flush()
            os.fsync(self.file.fileno())
            size = os.fstat(self.file.fileno()).st_size
            progress = {"rows": self._rows, "bytes": size, "crc32": self._checksum}
            manifest.write(self._record, "progress", {"job": self._job} | progress)
            self._saved_at = time.monotonic()
