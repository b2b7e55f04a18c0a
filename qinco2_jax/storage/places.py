"""Asking what is on a disk or in a bucket, with the same calls for both.

These functions answer "nothing" only when the disk or the store has said so, and otherwise raise
`Unavailable`. `os.path.exists`, `glob` and `rglob` hide failures, so no decision rests on them.
"""

import fnmatch
import re
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from qinco2_jax.storage import buckets, disk
from qinco2_jax.storage.status import Status

_WILDCARD = re.compile(r"[*?[]")


def backend(path: Path) -> ModuleType:
    """The module that holds a path. `disk` and `buckets` have the same functions."""
    return buckets if buckets.is_url(path) else disk


def status(path: Path) -> Status | None:
    """What has this name, or None if nothing does."""
    return backend(path).status(path)


def exists(path: Path) -> bool:
    """Whether anything has this name."""
    return status(path) is not None


def is_folder(path: Path) -> bool:
    """Whether a folder has this name."""
    return status(path) == Status("folder")


def members(folder: Path) -> list[Path]:
    """What a folder holds, if it exists."""
    return backend(folder).members(folder)


def files_below(folder: Path) -> list[Path]:
    """Every file in a folder and in its folders, in order."""
    paths = sorted(members(folder))
    return [file for path in paths for file in (files_below(path) if is_folder(path) else [path])]


def matching(pattern: Path) -> list[Path]:
    """What a glob matches. `**` stands for any depth, and only a dot matches a leading dot."""
    whole = next(p for p in (pattern, *pattern.parents) if not _has_wildcard(p))
    return list(dict.fromkeys(_matching(whole, pattern.parts[len(whole.parts) :])))


def _has_wildcard(path: Path) -> bool:
    return len(path.parents) > 0 and bool(_WILDCARD.search(str(path)))


def _matching(folder: Path, parts: Sequence[str]) -> list[Path]:
    if not parts:
        return [folder] if exists(folder) else []
    part, rest = parts[0], parts[1:]
    # A folder that exists is meant as it is written, even if it is called run[1].
    if not _WILDCARD.search(part) or (rest and is_folder(folder / part)):
        return _matching(folder / part, rest)
    visible = [path for path in members(folder) if part[0] == "." or path.name[0] != "."]
    if part == "**":
        deeper = [found for path in visible if is_folder(path) for found in _matching(path, parts)]
        return (_matching(folder, rest) if rest else visible) + deeper
    matched = [path for path in visible if fnmatch.fnmatchcase(path.name, part)]
    if not rest:
        return matched
    return [found for path in matched if is_folder(path) for found in _matching(path, rest)]
