"""The files that a path, a glob or a folder stands for. Splits are never joined by accident."""

import glob
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage import buckets
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.storage.foreign.formats import SUFFIXES
from qinco2_jax.storage.foreign.formats.matrix import format_of

_SPLITS = "train|training|test|testing|validation|valid|val|dev|eval|learn|base|query|queries"
_SPLIT_WORD = re.compile(rf"(?<![a-z])({_SPLITS})(?![a-z])", re.I)
_NUMBERED = re.compile(r"(.+)-(\d{5,})-of-(\d{5,})")


def find_files(path: PathLike) -> tuple[list[Path], str | None]:
    """The files that `path` stands for, in order, and the matrix that it picks."""
    pattern, name = str(path), None
    if not pattern:
        raise InputError("The path is empty.")
    if not _is_there(pattern):
        before, colon, after = pattern.rpartition(":")
        if colon and not after.startswith("//") and (_is_there(before) or _matches(before)):
            pattern, name = before, after
    if _is_there(pattern):
        if (place := buckets.locate(pattern)).is_file():
            return [place.absolute()], name
        if not place.is_dir():
            raise InputError(f"{path} is not a regular file.")
        files = _one_split(place)
    elif not (files := _matches(pattern)):
        raise InputError(f"{path} does not exist, or matches no regular file.")
    elif len(splits := {_split(file.name) for file in files} - {""}) > 1:
        warnings.warn(f"{path} joins several splits: {', '.join(sorted(splits))}.", stacklevel=3)
    return sorted((file.absolute() for file in files), key=_natural), name


def _is_there(name: str) -> bool:
    path = buckets.locate(name)
    return path.exists() if buckets.is_url(name) else os.path.exists(path)


def _matches(pattern: str) -> list[Path]:
    # A folder that exists is meant as it is written, even if it is called run[1].
    whole = buckets.locate(pattern)
    folder = next((p for p in whole.parents if _is_there(str(p))), whole.parent)
    rest = "/".join(whole.parts[len(folder.parts) :])
    if buckets.is_url(pattern):
        found = list(folder.glob(rest))
    else:
        found = [folder / name for name in glob.glob(rest, root_dir=folder, recursive=True)]
    files = (file for file in found if not file.name.endswith(".npy.json"))  # records of codes
    return [file for file in files if file.is_file()]


def _one_split(folder: Path) -> list[Path]:
    groups: dict[tuple[str, ...], list[Path]] = {}
    for file in _files_below(folder):
        # Spark's partitions, such as year=2024, are parts of one table.
        parents = [p for p in file.parts[len(folder.parts) : -1] if "=" not in p or _split(p)]
        groups.setdefault((*parents, _split(file.name)), []).append(file)
    if not groups:
        raise InputError(f"{folder} is a folder with no {', '.join(SUFFIXES)} files.")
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


def _files_below(folder: Path) -> list[Path]:
    """A folder's own vector files or, if it has none, those of its folders."""
    if (folder / "_delta_log").exists():
        raise InputError(f"{folder} is a Delta table, whose files include old rows. Export it.")
    if (state := folder / "state.json").exists() and (folder / "dataset_info.json").exists():
        with reading(state, "data set record"):  # Hugging Face keeps caches beside the data
            return [folder / f["filename"] for f in json.loads(state.read_bytes())["_data_files"]]
    entries = [path for path in folder.iterdir() if not path.name.startswith(".")]
    files = [path for path in entries if format_of(path) in SUFFIXES and not path.is_dir()]
    whole = [path for path in files if path.suffix.lower() in SUFFIXES]  # not their subsets
    folders = (path for path in entries if path.is_dir() and not path.name.startswith("_"))
    return whole or files or [file for path in folders for file in _files_below(path)]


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
