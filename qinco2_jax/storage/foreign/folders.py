"""The one rule for which files of a folder hold its vectors. Any doubt is an error.

They are all the vector files below the folder, provided that those make one set. In a set, the
files lie in one place or in partitions of it, belong to one split, are named alike, and have no gap
in their numbers. An error gives the globs by which to choose, since a glob is taken as it is.
"""

import errno
import json
import math
import re
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

from qinco2_jax.errors import InputError, Unavailable, reading
from qinco2_jax.storage import places
from qinco2_jax.storage.foreign import formats

_SPLITS = "train|training|test|testing|validation|valid|val|dev|eval|learn|base|query|queries"
_SPLIT_WORD = re.compile(rf"(?<![a-z])({_SPLITS})(?![a-z])", re.I)
_MODALITY = re.compile(r"(?<![a-z])(img|image|text|txt|caption|audio|video)s?(?![a-z])", re.I)
_N_OF_M = re.compile(r"(.+)-(\d{5,})-of-(\d{5,})")
_DIGEST = (
    r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?<![a-z])(?=\d*[a-f])(?=[a-f]*\d)[0-9a-f]{8,}"
)
_VARYING = re.compile(rf"{_DIGEST}|\d+")
# These keep the files of overwritten rows, and only their own records tell which those are.
_TABLES = {"_delta_log": "a Delta", ".hoodie": "a Hudi"}
_LEAST_STRIDE = 10  # numbers that rise by so much or more are those of the files' first rows


def vector_files(folder: Path) -> list[Path]:
    """The files of the one set that a folder holds."""
    _refuse_table_above(folder)
    files = _files_below(folder)
    files = [file for file in files if formats.unpacked_format(file) in formats.SUFFIXES] or files
    files = [file for file in files if ".crop_nb_" not in file.name.lower()] or files  # subsets
    if own := [file for file in files if _place(folder, file) == ()]:
        suffixes = {formats.unpacked_format(file) for file in own}
        files = [file for file in files if formats.unpacked_format(file) in suffixes]
    if not files:
        suffixes_known = ", ".join(formats.SUFFIXES + formats.FALLBACK_SUFFIXES)
        raise InputError(f"{folder} is a folder with no {suffixes_known} files.")
    sets = _grouped(files, lambda file: (*_place(folder, file), split(file.name)))
    if len(sets) > 1 or len(sets := _named_alike(files)) > 1:
        choices = ", ".join(f"'{_pattern(folder, members, files)}'" for members in sets[:6])
        raise InputError(f"{folder} holds several splits or sets. Choose one: {choices}.")
    for members in _grouped(files, lambda file: file.parent):
        if gap := _gap(members):
            raise InputError(
                f"{members[0].parent} {gap}. Fetch the rest or, to read only these, give "
                f"'{_pattern(folder, files, [])}'."
            )
    return files


def split(name: str) -> str:
    """The split that a name marks, or nothing."""
    match = _N_OF_M.match(name) or _SPLIT_WORD.search(name)
    return match[1].lower() if match else ""


def _files_below(folder: Path) -> list[Path]:
    """Those in a format that can be read."""
    entries = {path.name: path for path in places.members(folder)}
    _refuse_table(folder, entries)
    if (state := entries.get("state.json")) and "dataset_info.json" in entries:
        with reading(state, "data set record"):  # Hugging Face keeps caches beside the data
            return [folder / f["filename"] for f in json.loads(state.read_bytes())["_data_files"]]
    files = []
    for name, path in sorted(entries.items()):
        suffix = formats.format_of(path)
        if name[0] == "." or (name[0] == "_" and suffix not in formats.SUFFIXES):
            continue
        if places.is_folder(path):
            files += _files_below(path) if name[0] != "_" else []
        elif formats.unpacked_format(path) in formats.SUFFIXES + formats.FALLBACK_SUFFIXES:
            files.append(path)
    return files


def _refuse_table(folder: Path, entries: dict[str, Path]) -> None:
    kinds = [kind for marker, kind in _TABLES.items() if marker in entries]
    records = places.members(entries["metadata"]) if "metadata" in entries else []
    kinds += ["an Iceberg" for path in records if ".metadata.json" in path.name]
    kinds += ["a Paimon"] if {"snapshot", "manifest"} <= entries.keys() else []
    if kinds:
        raise InputError(f"{folder} is {kinds[0]} table, whose files include old rows. Export it.")


def _refuse_table_above(folder: Path) -> None:
    """A table's `data` folder, and each of its partitions, has old rows as the whole does."""
    while ("=" in folder.name or folder.name == "data") and folder != folder.parent:
        folder = folder.parent
        try:
            _refuse_table(folder, {path.name: path for path in places.members(folder)})
        except Unavailable as error:
            if error.errno != errno.EACCES:  # the right to read a folder need not cover its parent
                raise


def _place(folder: Path, file: Path) -> tuple[str, ...]:
    """The folders on the way to a file. Partitions, such as year=2024, are parts of one place."""
    return tuple(p for p in file.parts[len(folder.parts) : -1] if "=" not in p or split(p))


def _stem(file: Path) -> str:
    return re.sub(r"(\.[a-z][a-z0-9]*)+$", "", file.name, flags=re.I)


def _named_alike(files: list[Path]) -> list[list[Path]]:
    """The sets that the names suggest. Names that suggest nothing, as a.npy and b.npy, make one."""
    if len({(file.parent, _stem(file)) for file in files}) < len(files):  # in two formats
        return _grouped(files, lambda file: "".join(file.suffixes))
    families = _grouped(files, lambda file: _VARYING.sub("*", _stem(file)))
    numbers = [{(f.parent, *_VARYING.findall(_stem(f))) for f in family} for family in families]
    numbers = [{entry for entry in entries if len(entry) > 1} for entries in numbers]
    is_series = any(len({_stem(file) for file in family}) > 1 for family in families)
    if is_series or len(set().union(*numbers)) < sum(map(len, numbers)):
        return families
    return _grouped(files, lambda file: tuple(_MODALITY.findall(file.name.lower())))


def _gap(files: list[Path]) -> str | None:
    """What the numbers of one folder's files show to be missing."""
    if (match := _N_OF_M.match(files[0].name)) and len(files) < int(match[3]):
        return f"has {len(files)} of {int(match[3])} shards"
    fields = [_VARYING.findall(_stem(file)) for file in files]
    varying = [set(column) for column in zip(*fields, strict=False) if len(set(column)) > 1]
    # Spark writes no file for a task without rows. Its names have a digest, or it marks the folder.
    if len(varying) != 1 or re.search(_DIGEST, files[0].name) or len(set(map(len, fields))) > 1:
        return None
    first = min(varying[0], key=lambda text: (len(text), text))
    numbers = sorted(int(text) for text in varying[0] if text.isdecimal())
    if len(numbers) < 2 or not (numbers[0] <= 1 or (first[0] == "0" and len(first) > 2)):
        return None  # such as dates
    stride = math.gcd(*(number - numbers[0] for number in numbers))
    stride = stride if stride >= _LEAST_STRIDE else 1
    expected = range(numbers[0] if stride > 1 else min(numbers[0], 1), numbers[-1] + 1, stride)
    is_counter = len(numbers) < len(expected) <= 10 * len(numbers)
    if not is_counter or places.exists(files[0].parent / "_SUCCESS"):
        return None
    missing = min(set(expected) - set(numbers))
    return f"has a gap in its shards: number {missing:0{len(first)}} is missing"


def _grouped(files: Iterable[Path], key: Callable[[Path], Hashable]) -> list[list[Path]]:
    groups: dict[Hashable, list[Path]] = {}
    for file in files:
        groups.setdefault(key(file), []).append(file)
    return [groups[name] for name in sorted(groups, key=str)]


def _pattern(folder: Path, files: list[Path], everything: list[Path]) -> str:
    """A path or a glob for these files, and not for the rest of `everything`."""
    if len(files) == 1 and everything:
        return str(files[0])
    common = next(p for p in files[0].parents if all(p in file.parents for file in files))
    if (
        everything
        and common != folder
        and sum(common in f.parents for f in everything) == len(files)
    ):
        return str(common)
    names = {
        re.sub(r"\*+", "*", _VARYING.sub("*", _stem(f))) + f.name[len(_stem(f)) :] for f in files
    }
    name = names.pop() if len(names) == 1 else f"*{split(files[0].name)}*{files[0].suffix}"
    depths = {len(file.parts) - len(common.parts) - 1 for file in files}
    return f"{common}/{'*/' * depths.pop() if len(depths) == 1 else '**/'}{name.replace('**', '*')}"
