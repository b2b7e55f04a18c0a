"""The small JSON record that gives each stored thing a kind, a version and a checksum."""

import json
import zlib
from pathlib import Path
from typing import Any

from qinco2_jax.errors import Damaged, InputError, reading
from qinco2_jax.storage import atomic, kinds, places

VERSIONS = {
    "model": 5,
    "run": 5,
    "checkpoint": 3,
    "codes": 2,
    "progress": 1,
    "index": 6,
    "model file": 3,
}

_MAX_BYTES = 2**24


def dumps(kind: str, content: dict[str, Any]) -> bytes:
    """The record of one `kind` of thing."""
    record = {"format": f"qinco2-jax {kind}", "version": VERSIONS[kind], **content}
    record = json.loads(json.dumps(record, default=lambda number: number.item()))  # NumPy's
    return json.dumps(record | {"checksum": _checksum(record)}, indent=1).encode() + b"\n"


def loads(data: bytes, kind: str, path: Path) -> dict[str, Any]:
    """A record's content, refusing another kind, a newer version or damage."""
    with reading(path, f"qinco2-jax {kind} record"):
        record = json.loads(data)
        if record["format"] != f"qinco2-jax {kind}":
            raise InputError(f"{path} is a {record['format']}, not a qinco2-jax {kind}.")
        if record["version"] > VERSIONS[kind]:
            raise InputError(
                f"{path} has {kind} format version {record['version']}, newer than the "
                f"{VERSIONS[kind]} that this release reads. Upgrade qinco2-jax."
            )
        if record.pop("checksum") != _checksum(record):
            raise ValueError("wrong checksum")
        return {key: value for key, value in record.items() if key not in ("format", "version")}


def write(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Writes a record atomically."""
    with atomic.open_atomic(path) as file:
        file.write(dumps(kind, content))


def read(path: Path, kind: str) -> dict[str, Any]:
    """Reads a record's content."""
    kinds.refuse_pointer(path)
    with reading(path, f"qinco2-jax {kind} record"), path.open("rb") as file:
        return loads(file.read(_MAX_BYTES), kind, path)


def file_checksum(path: Path, start: int = 0) -> int:
    """The CRC-32 of a file of any size, from `start` on."""
    checksum = 0
    with reading(path, "file"), path.open("rb") as file:
        file.seek(start)
        while block := file.read(2**22):
            checksum = zlib.crc32(block, checksum)
    return checksum


def list_files(folder: Path) -> dict[str, int]:
    """The checksum of every file below a folder."""
    files = places.files_below(folder)
    return {path.relative_to(folder).as_posix(): file_checksum(path) for path in files}


def check_files(folder: Path, expected: dict[str, int]) -> None:
    """Refuses a folder in which a file of `list_files` has changed or gone.

    Copies often leave out empty files, whose checksum is 0, and nothing needs those.
    """
    found = list_files(folder) if places.is_folder(folder) else {}
    for name, checksum in expected.items():
        if found.get(name, 0) != checksum:
            kinds.refuse_pointer(folder / name)
            fault = "has changed" if name in found else "is missing"
            raise Damaged(f"{folder} is damaged: {name} {fault}. Restore it from a copy.")


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())
