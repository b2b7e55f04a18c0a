"""Asking what is on a disk or in a bucket, with the same calls for both.

These functions answer "nothing" only when the disk or the store has said so, and otherwise raise
`Unavailable`. `os.path.exists`, `glob` and `rglob` hide failures, so no decision rests on them.
"""

import fnmatch
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from qinco2_jax.storage import buckets, disk
from qinco2_jax.storage.status import Stamp, Status

_WILDCARD = re.compile(r"[*?[]")


class Backend(Protocol):
    """What the modules `disk` and `buckets` both offer. Writers call it through `atomic`."""

    IS_REMOTE: bool  # if so, each request takes a while, and a folder cannot be renamed

    def status(self, path: Path, /) -> Status | None:
        """What has this name, or None if nothing does."""

    def members(self, folder: Path, /) -> list[Path]:
        """What a folder holds, or nothing if there is no such folder."""

    def pinned(self, path: Path, /) -> Path:
        """A path that stands for the present version of a file, where versions can be named."""

    def stamp(self, path: Path, /) -> Stamp | None:
        """A value that changes whenever the file is replaced, or None if there is no file."""

    def map_array(
        self, path: Path, dtype: Any, shape: tuple[int, ...], offset: int, order: Any, /
    ) -> Any:
        """An array in a file, of which only the rows that are indexed are read."""

    def openable(self, path: Path, /) -> Any:
        """What to give a library that takes a local path or an open file."""

    def check_writable(self, path: Path, folder: bool, /) -> None:
        """Refuses a place where this file or folder could not be written."""

    def temporary(self, path: Path, /) -> AbstractContextManager[Path]:
        """A free local name to write `path` under. Whatever has that name at the end is removed."""

    def growing(self, path: Path, name: str, /) -> Path:
        """A local name under which work on `path` can grow, and be found again."""

    def publish(self, name: Path, path: Path, /) -> Stamp | None:
        """Moves a local file or folder to `path`, and returns the stamp that a file has there."""

    def remove(self, path: Path, /) -> None:
        """Removes a file or folder, if it is there."""

    def locked_folder(self, path: Path, busy: str | None, /) -> AbstractContextManager[None]:
        """Keeps other writers out of a folder, where there are locks."""

    def locked_file(self, path: Path, /) -> AbstractContextManager[None]:
        """Keeps other writers from a file that the holder may replace, where there are locks."""


def backend(path: Path) -> Backend:
    """The back end that holds a path."""
    if buckets.is_url(path):
        return buckets
    return disk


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
