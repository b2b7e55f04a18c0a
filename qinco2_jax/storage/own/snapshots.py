"""A folder that holds one tree of arrays, and is replaced in a single rename.

    model/model.json          the record; it names the current arrays and their checksums
    model/arrays-1a2b3c4d/    an Orbax checkpoint

New arrays go beside the old ones, are read back, the record is renamed into place, and only then
are the old arrays removed. A folder cannot be renamed over another, but a file can.
"""

import contextlib
import logging
import re
import secrets
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qinco2_jax.errors import InputError, Unavailable, naming, passing_over_bad_input
from qinco2_jax.storage import atomic, buckets, places
from qinco2_jax.storage.own import manifest, trees

_ARRAYS = re.compile(r"arrays-[0-9a-f]{8}")


def record_path(folder: Path, kind: str) -> Path:
    """Where a folder of this kind has its record."""
    return folder / f"{kind}.json"


def exists(folder: Path) -> bool:
    """Whether there is more than what a first upload leaves when it is killed."""
    if not places.backend(folder).IS_REMOTE:
        return places.exists(folder)
    names = (path.name for path in places.members(folder))
    return any(not (_ARRAYS.fullmatch(name) or name.startswith(".qinco2-")) for name in names)


def write(folder: Path, kind: str, content: dict[str, Any], tree: Any) -> None:
    """Stores `tree` with `content`, in a new or empty folder or over an earlier snapshot."""
    if places.backend(folder).IS_REMOTE or places.members(folder):
        if exists(folder):
            _check_ours(folder, kind)
        with places.backend(folder).locked_folder(folder, None):
            _remove_older(_write_inside(folder, kind, content, tree))
        return
    with atomic.temporary(folder) as name:
        name.mkdir()
        _write_inside(name, kind, content, tree)
        atomic.publish(name, folder)


def read_record(folder: Path, kind: str) -> dict[str, Any]:
    """The `content` that was stored, with what `read_arrays` needs."""
    return manifest.read(record_path(folder, kind), kind)


def read_arrays(folder: Path, record: dict[str, Any], like: Any) -> Any:
    """The tree that was stored, once every file has been found whole."""
    with buckets.local_copy(folder / Path(record["arrays"]).name) as arrays:
        manifest.check_files(arrays, record["files"])
        with contextlib.suppress(InputError):
            return trees.read_tree(arrays, like)
        # Orbax takes a file that it cannot reach for a missing one. If the disk is still failing,
        # our own check says so, and if it has recovered, the second try works.
        manifest.check_files(arrays, record["files"])
        return trees.read_tree(arrays, like)


def _write_inside(folder: Path, kind: str, content: dict[str, Any], tree: Any) -> Path:
    arrays = folder / f"arrays-{secrets.token_hex(4)}"
    with atomic.temporary(folder / "arrays") as name:
        name.mkdir()  # Orbax makes temporary names of its own, which must go when this one does
        try:
            trees.write_tree(name / "tree", tree)
            _check_readable(name / "tree", tree, folder)
        except (OSError, ValueError):
            # Orbax takes a file that it cannot reach for a missing one. This names the cause.
            places.files_below(name)
            raise
        located = {"arrays": arrays.name, "files": manifest.list_files(name / "tree")}
        atomic.publish(name / "tree", arrays)
    manifest.write(record_path(folder, kind), kind, content | located)
    return arrays


def _remove_older(current: Path) -> None:
    """The new arrays are safe by now, so a failure here does not fail the save."""
    try:
        for old in places.members(current.parent):
            if _ARRAYS.fullmatch(old.name) and old.name != current.name:
                atomic.remove(old)
    except Unavailable as error:
        logging.getLogger(__name__).warning("Older arrays stay until the next save: %s", error)


def _check_readable(arrays: Path, tree: Any, folder: Path) -> None:
    """Orbax can report success for a save that it cannot read."""
    tree = jax.tree.map(np.asarray, tree)
    same = False
    with passing_over_bad_input():
        same = jax.tree.map(np.array_equal, trees.read_tree(arrays, tree), tree)
    if not jax.tree.all(same):
        raise InputError(
            f"What was written in {folder} does not read back, so nothing was replaced. "
            "Choose another folder or file system."
        )


def _check_ours(folder: Path, kind: str) -> None:
    record = record_path(folder, kind)
    found = places.status(record)
    with naming(record):
        start = record.read_bytes()[:100] if found is not None and found.kind == "file" else b""
    if f"qinco2-jax {kind}".encode() not in start:
        raise InputError(
            f"{folder} is a folder with other contents, not a qinco2-jax {kind}. "
            "Choose a new or empty folder."
        )
