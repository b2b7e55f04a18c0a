"""A local file of rows that grows, so that a job that was killed can go on where it stopped."""

import contextlib
import os
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qinco2_jax.errors import Unavailable, passing_over_bad_input
from qinco2_jax.storage import atomic, disk, places
from qinco2_jax.storage.own import manifest

Job = dict[str, Any]  # all that the rows depend on

_SAVE_SECONDS = 2.0


class Journal:
    """The file, and a record beside it of its job and of how much is safely written."""

    def __init__(self, file: BinaryIO, record: Path) -> None:
        self._file, self._record, self._job = file, record, Job()
        self._written, self._saved_at = {"rows": 0, "bytes": 0, "crc32": 0}, time.monotonic()

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, busy: str, mode: int = 0o666) -> Iterator["Journal"]:
        """Takes the file for this process. If another has it, `busy` is raised."""
        record = _record_of(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(path, os.O_CREAT, mode))
        with disk.locked(path, "a+b", busy) as file:
            try:
                yield cls(file, record)
            finally:
                # Saved progress outlives every error. The next run decides whether it still fits.
                with contextlib.suppress(Unavailable):  # tidying must not fail a finished run
                    if not (places.exists(path) and places.exists(record)):
                        remove(path)

    def resume(self, job: Job) -> int:
        """Keeps the rows that were saved for the same job, and returns their number."""
        self._job = job
        with passing_over_bad_input():  # the record is absent or damaged
            saved = manifest.read(self._record, "progress")
            if saved["job"] == job:
                self._file.truncate(saved["bytes"])
                if manifest.file_checksum(Path(self._file.name)) == saved["crc32"]:
                    self._written = {name: saved[name] for name in self._written}
                    return saved["rows"]
        atomic.remove(self._record)
        self._file.truncate(0)
        return 0

    def extend(self, blocks: Iterable[np.ndarray]) -> None:
        """Adds blocks of rows. They are made durable now and then, and at the end."""
        try:
            for block in blocks:
                self._write(block.tobytes(), len(block))
                if time.monotonic() - self._saved_at > _SAVE_SECONDS:
                    self._save()
        except Unavailable:
            with contextlib.suppress(OSError):  # the first failure is the one to report
                self._save()
            raise
        self._save()

    def _save(self) -> None:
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


def remove(path: Path) -> None:
    """Removes a journal's file and its record."""
    atomic.remove(path)
    atomic.remove(_record_of(path))


def _record_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")
