"""Writing that never harms what is already there: a temporary name first, then a rename."""

import contextlib
import fcntl
import glob
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from qinco2_jax.errors import InputError

PathLike = str | os.PathLike

_ABANDONED_SECONDS = 24 * 3600


def resolve(path: PathLike) -> Path:
    """An absolute path, with `~` and links followed."""
    return Path(path).expanduser().resolve()


def check_output(output: PathLike, inputs: Iterable[PathLike] = (), folder: bool = False) -> Path:
    """Refuses, before any work is done, an output that would harm an input or cannot be written."""
    path = resolve(output)
    for source in map(resolve, inputs):
        same = path.exists() and source.exists() and path.samefile(source)
        if same or source in path.parents:
            relation = "is also an input" if same else f"is inside the input {source}"
            raise InputError(f"The output {output} {relation}. Choose another name.")
    if path.exists() and not (path.is_dir() if folder else path.is_file()):
        kind = "a folder" if folder else "a regular file"
        raise InputError(f"The output {output} exists and is not {kind}. Choose another name.")
    parent = next(p for p in (path, *path.parents) if p.exists() and (folder or p != path))
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {output}: {parent} is not a folder that you can write to.")
    return path


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A free hidden name beside `path`. Whatever has that name at the end is removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{os.fsencode(path.name)[:100].decode(errors='ignore')}.qinco2-tmp-"
    for old in path.parent.glob(f"{glob.escape(prefix)}*"):  # left by a killed writer
        with contextlib.suppress(OSError):
            if time.time() - old.stat().st_mtime > _ABANDONED_SECONDS:
                remove(old)
    name = path.with_name(prefix + secrets.token_hex(4))
    try:
        with naming(path):
            yield name
    finally:
        remove(name)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Makes an error such as a full disk name the output rather than nothing."""
    try:
        yield
    except OSError as error:
        if error.errno and (not error.filename or ".qinco2-" in str(error.filename)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


@contextlib.contextmanager
def open_atomic(output: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `output` only if the block succeeds."""
    path = check_output(output)
    with temporary(path) as name:
        with name.open("wb") as file:
            yield file
        publish(name, path)


def publish(name: Path, path: Path) -> None:
    """Renames a file or folder once it is on the disk, keeping the old one's permissions."""
    for member in (*name.rglob("*"), name) if name.is_dir() else (name,):
        _sync(member)
    if path.exists():
        shutil.copymode(path, name)
    name.replace(path)
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)


def lock(descriptor: int, busy: str | None = None) -> None:
    """Locks an open file until it closes. It waits its turn, or with `busy` raises that."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (fcntl.LOCK_NB if busy else 0))
    except BlockingIOError:
        raise InputError(busy) from None
    except OSError:
        pass  # a file system without locks


@contextlib.contextmanager
def locked_folder(path: Path, busy: str | None = None) -> Iterator[None]:
    """`lock`, on a folder, for the length of the block."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        lock(descriptor, busy)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def locked_file(path: Path) -> Iterator[None]:
    """`lock`, for the length of the block, on a file that the lock's holder may replace."""
    while True:
        with path.open("rb") as file:
            lock(file.fileno())
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                yield
                return


def remove(path: Path) -> None:
    """Removes a file or folder of ours, if it is there."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
