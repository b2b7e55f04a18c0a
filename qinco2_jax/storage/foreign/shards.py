"""The files that a path, a glob or a folder stands for. Splits are never joined by accident."""

import errno
import json
import re
import warnings
from pathlib import Path
from typing import Any

from qinco2_jax.errors import Absent, InputError, Unavailable, reading
from qinco2_jax.storage import buckets, places
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.storage.foreign.formats import FALLBACK_SUFFIXES, SUFFIXES, unpacked_format

_SPLITS = "train|training|test|testing|validation|valid|val|dev|eval|learn|base|query|queries"
_SPLIT_WORD = re.compile(rf"(?<![a-z])({_SPLITS})(?![a-z])", re.I)
_NUMBERED = re.compile(r"(.+)-(\d{5,})-of-(\d{5,})")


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
        return [place] if found.kind == "file" else _one_split(place)
    # A broken link stays in the list, since leaving a shard out would shift every later id.
    files = [file for file in places.matching(place) if not places.is_folder(file)]
    files = [file for file in files if not file.name.endswith(".npy.json")]  # records of codes
    if len(splits := {_split(file.name) for file in files} - {""}) > 1:
        warnings.warn(f"{pattern} joins several splits: {', '.join(sorted(splits))}.", stacklevel=4)
    return files


def _one_split(folder: Path) -> list[Path]:
    groups: dict[tuple[str, ...], list[Path]] = {}
    for file in _files_below(folder, SUFFIXES) or _files_below(folder, FALLBACK_SUFFIXES):
        # Spark's partitions, such as year=2024, are parts of one table.
        parents = [p for p in file.parts[len(folder.parts) : -1] if "=" not in p or _split(p)]
        groups.setdefault((*parents, _split(file.name)), []).append(file)
    if not groups:
        suffixes = ", ".join(SUFFIXES + FALLBACK_SUFFIXES)
        raise InputError(f"{folder} is a folder with no {suffixes} files.")
    if len(groups) > 1:
        choices = ", ".join(f"'{_pattern(files)}'" for _, files in sorted(groups.items())[:6])
        raise InputError(f"{folder} holds several splits or sets. Choose one: {choices}.")
    (files,) = groups.values()
    if (match := _NUMBERED.match(files[0].name)) and len(files) < int(match[3]):
        raise InputError(
            f"{folder} has {len(files)} of {int(match[3])} shards. Fetch the rest or, to read "
            f"only these, give '{_pattern(files)}'."
        )
    return files


def _files_below(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """A folder's own vector files or, if it has none, those of its folders."""
    entries = {path.name: path for path in places.members(folder) if path.name[0] != "."}
    if "_delta_log" in entries:
        raise InputError(f"{folder} is a Delta table, whose files include old rows. Export it.")
    if (state := entries.get("state.json")) and "dataset_info.json" in entries:
        with reading(state, "data set record"):  # Hugging Face keeps caches beside the data
            return [folder / f["filename"] for f in json.loads(state.read_bytes())["_data_files"]]
    named = [path for path in entries.values() if unpacked_format(path) in suffixes]
    files = [path for path in named if not places.is_folder(path)]
    whole = [path for path in files if ".crop_nb_" not in path.name.lower()]  # not their subsets
    folders = (path for name, path in entries.items() if name[0] != "_" and places.is_folder(path))
    return whole or files or [file for path in folders for file in _files_below(path, suffixes)]


def _split(name: str) -> str:
    """The split that a name marks, or nothing."""
    match = _NUMBERED.match(name) or _SPLIT_WORD.search(name)
    return match[1].lower() if match else ""


def _pattern(files: list[Path]) -> str:
    if len(files) == 1:
        return str(files[0])
    folder = next(p for p in files[0].parents if all(p in file.parents for file in files))
    word = _split(files[0].name)
    if not word or any(file.parent != folder for file in files):
        return str(folder)
    start = "" if all(file.name.startswith(word) for file in files) else "*"
    return (
        f"{folder}/{start}{word}{'-' if _NUMBERED.match(files[0].name) else ''}*{files[0].suffix}"
    )


def _natural(path: Path) -> list[Any]:
    """Sorts part2 before part10."""
    pieces = re.split(r"(\d+)", str(path))
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]
