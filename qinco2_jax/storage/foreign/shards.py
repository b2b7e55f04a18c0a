"""The files that a path, a glob or a folder stands for."""

import errno
import re
from pathlib import Path
from typing import Any

from qinco2_jax.errors import Absent, InputError, Unavailable, warn
from qinco2_jax.storage import buckets, places
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.storage.foreign import folders


def find_files(path: PathLike) -> tuple[list[Path], str | None]:
    """The files that `path` stands for, in order, and the matrix that it picks."""
    if not (pattern := str(path)):
        raise InputError("The path is empty.")
    before, colon, after = pattern.rpartition(":")
    can_name = bool(colon) and not after.startswith("//")
    try:
        files, name = _find(pattern), None
    except Unavailable as error:
        # Without the right to list, S3 refuses to say that there is no object called x.npz:name.
        if not (can_name and error.errno == errno.EACCES and _find(before)):
            raise
        files = []
    if not files and can_name:
        files, name = _find(before), after
    if not files:
        raise Absent(f"{path} does not exist, or matches no regular file.")
    return sorted((file.absolute() for file in files), key=_natural), name


def _find(pattern: str) -> list[Path]:
    place = buckets.locate(pattern)
    if found := places.status(place):
        if found.kind == "other":
            raise InputError(f"{pattern} is not a regular file.")
        return [place] if found.kind == "file" else folders.vector_files(place)
    # A broken link stays in the list, since leaving a shard out would shift every later id.
    files = [file for file in places.matching(place) if not places.is_folder(file)]
    files = [file for file in files if not file.name.endswith(".npy.json")]  # records of codes
    if len(splits := {folders.split(file.name) for file in files} - {""}) > 1:
        warn(f"{pattern} joins several splits: {', '.join(sorted(splits))}.")
    return files


def _natural(path: Path) -> list[Any]:
    """Sorts part2 before part10."""
    pieces = re.split(r"(\d+)", str(path))
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]
