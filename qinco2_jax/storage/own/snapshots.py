"""A folder that holds one tree of arrays, and is replaced in a single rename.

    model/model.json          the record; it names the current arrays and their checksums
    model/arrays-1a2b3c4d/    an Orbax checkpoint

New arrays go beside the old ones, are read back, the record is renamed into place, and only then
are the old arrays removed. A folder cannot be renamed over another, but a file can.
"""

import logging
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, Unavailable, passing_over_bad_input
from qinco2_jax.storage import atomic, buckets, disk, kinds, places
from qinco2_jax.storage.own import manifest, trees


def record_path(folder: Path, kind: str) -> Path:
    """Where a folder of this kind has its record."""
    return folder / f"{kind}.json"


def write(folder: Path, kind: str, content: dict[str, Any], tree: Any) -> None:
    """Stores `tree` with `content`, in a new or empty folder or over an earlier snapshot."""
    if places.backend(folder).IS_REMOTE or places.exists(folder):
        # Without the lock, two writers would remove each other's arrays.
        with places.backend(folder).locked_folder(folder, None):
            kinds.check_replaceable(folder, kind)
            _remove_older(_write_inside(folder, kind, content, tree))
        return
    with atomic.temporary(folder) as name:
        name.mkdir()
        _write_inside(name, kind, content, tree)
        atomic.publish(name, folder)


def read_record(folder: Path, kind: str) -> dict[str, Any]:
    """The `content` that was stored, with what `read` needs."""
    return manifest.read(record_path(folder, kind), kind)


def read(folder: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record and the arrays of one save, once every file has been found whole."""
    record, failed = read_record(folder, kind), None
    while True:
        try:
            with buckets.local_copy(folder / Path(record["arrays"]).name) as arrays:
                manifest.check_files(arrays, record["files"])
                return record, trees.read_tree(arrays)
        except InputError:
            # Another save may have come between. And Orbax takes a file that it cannot reach for
            # a missing one: if the disk is still failing, our own check says so the second time.
            if record == failed:
                raise
            record, failed = read_record(folder, kind), record


def _write_inside(folder: Path, kind: str, content: dict[str, Any], tree: Any) -> Path:
    arrays, record = folder / f"arrays-{secrets.token_hex(4)}", record_path(folder, kind)
    with atomic.temporary(folder / "arrays") as name:
        name.mkdir(0o700)  # Orbax makes temporary names of its own, which must go with this one
        try:
            trees.write_tree(name / "tree", tree)
            _check_readable(name / "tree", tree, folder)
        except (OSError, ValueError):
            # Orbax takes a file that it cannot reach for a missing one. This names the cause.
            places.files_below(name)
            raise
        located = {"arrays": arrays.name, "files": manifest.list_files(name / "tree")}
        if not places.backend(folder).IS_REMOTE and places.exists(record):
            for path in list(name.rglob("*")):
                disk.inherit(path, folder if path.is_dir() else record)
        atomic.publish(name / "tree", arrays)
    manifest.write(record, kind, content | located)
    return arrays


def _remove_older(current: Path) -> None:
    """The new arrays are safe by now, so a failure here does not fail the save."""
    try:
        for old in places.members(current.parent):
            if kinds.ARRAYS.fullmatch(old.name) and old.name != current.name:
                atomic.remove(old)
    except Unavailable as error:
        logging.getLogger(__name__).warning("Older arrays stay until the next save: %s", error)


def _check_readable(arrays: Path, tree: Any, folder: Path) -> None:
    """Orbax can report success for a save that it cannot read."""
    same = False
    with passing_over_bad_input():
        found = trees.read_tree(arrays)
        same = all(np.array_equal(found.get(n, ()), a) for n, a in trees.by_name(tree).items())
    if not same:
        raise InputError(
            f"What was written in {folder} does not read back, so nothing was replaced. "
            "Choose another folder or file system."
        )
