"""The back end for this machine's file systems. `buckets` has the same functions."""

import contextlib
import errno
import fcntl
import functools
import logging
import mmap
import os
import secrets
import shutil
import stat
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qinco2_jax.errors import InputError, Unavailable
from qinco2_jax.storage.status import Stamp, Status

IS_REMOTE = False  # in a bucket each request takes a while, and a folder cannot be renamed

_ABANDONED_SECONDS = 24 * 3600
_LOCK_NAME = ".qinco2-lock"
_NO_SUCH_NAME = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)

_held: set[tuple[int, int, int]] = set()  # the thread, device and inode of each `locked_file`


def status(path: Path) -> Status | None:
    """What has this name, with links followed."""
    with _unless_absent(path):
        found = path.stat()
        if stat.S_ISDIR(found.st_mode):
            return Status("folder")
        if not stat.S_ISREG(found.st_mode):
            return Status("other")
        return Status("file", found.st_size, found.st_mtime_ns, str(found.st_ino))
    return None


def members(folder: Path) -> list[Path]:
    """What a folder holds."""
    with _unless_absent(folder):
        return [folder / name for name in os.listdir(folder)]
    return []


def stamp(path: Path) -> Stamp | None:
    """The file's size, time and inode. A rename changes none of them."""
    found = status(path)
    return (found.st_size, found.st_mtime_ns, found.version) if found else None


def map_array(path: Path, dtype: Any, shape: tuple[int, ...], offset: int, order: Any) -> Any:
    """A read-only memory map."""
    with path.open("rb", buffering=0) as file:
        whole = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.ndarray(shape, dtype, whole, offset, order=order)


def check_writable(path: Path, folder: bool) -> None:
    """Asks the nearest folder that exists."""
    parent = next(p for p in (path, *path.parents) if (folder or p != path) and status(p))
    if status(parent) != Status("folder") or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a folder that you can write to.")


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`, so that a rename can publish it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{os.fsencode(path.name)[:100].decode(errors='ignore')}.qinco2-tmp-"
    with contextlib.suppress(OSError):  # what a killed writer left can wait for the next one
        for name in os.listdir(path.parent):
            if name.startswith(prefix):
                old = path.with_name(name)
                if time.time() - old.stat().st_mtime > _ABANDONED_SECONDS:
                    remove(old)
    new = path.with_name(prefix + secrets.token_hex(4))
    try:
        yield new
    finally:
        remove(new)


def growing(path: Path, name: str) -> Path:
    """`name`, beside `path`."""
    return path.with_name(name)


def create(name: Path, like: Path | None) -> BinaryIO:
    """Opens a new file, which nobody can ever open who cannot open `like`, if that exists."""
    if like is None or not status(like):
        return name.open("wb")
    name.touch(0o600)
    file = name.open("wb")
    inherit(name, like)
    return file


def inherit(new: Path, old: Path) -> None:
    """Gives `new` the owner, group, mode and access list of `old`, as far as this user may."""
    found = old.stat()
    for owner in (-1, found.st_uid):  # only root can give a file away
        with contextlib.suppress(OSError):
            os.chown(new, owner, found.st_gid)
    if new.stat().st_gid == found.st_gid:
        shutil.copystat(old, new)
        os.utime(new)
    else:  # the other group gets no more than everybody has
        new.chmod(found.st_mode & 0o707 | (found.st_mode & 0o7) << 3)


def publish(name: Path, path: Path) -> Stamp | None:
    """Renames a file or folder once it is on the disk, keeping the old one's permissions."""
    _sync_all(name)
    if status(path):
        inherit(name, path)
    new = stamp(name)
    name.replace(path)
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)
    return new


def remove(path: Path) -> None:
    """Removes what it can. A leftover only takes space."""
    try:
        path.unlink()
    except OSError:
        shutil.rmtree(path, ignore_errors=True)


@contextlib.contextmanager
def locked(path: Path, mode: str, busy: str | None = None) -> Iterator[Any]:
    """An open file that no other writer holds. It waits its turn, or with `busy` raises that."""
    while True:
        with path.open(mode) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (fcntl.LOCK_NB if busy else 0))
            except BlockingIOError:
                raise InputError(busy) from None
            except OSError:
                _warn_of_no_locks()
            # The last holder may have removed or replaced the file since it was opened.
            if (found := status(path)) and found.version == str(os.fstat(file.fileno()).st_ino):
                yield file
                return


@contextlib.contextmanager
def locked_folder(path: Path, busy: str | None = None) -> Iterator[None]:
    """Locks a file in the folder: NFS does not pass a folder's own lock to other hosts."""
    with locked(path / _LOCK_NAME, "ab", busy):
        try:
            yield
        finally:
            remove(path / _LOCK_NAME)


@contextlib.contextmanager
def locked_file(path: Path) -> Iterator[None]:
    """Locks a file that exists, unless this thread has done so already."""
    with contextlib.ExitStack() as stack:
        if _holder(path) not in _held:
            # NFS gives an exclusive lock only on a file that is open for writing.
            stack.enter_context(locked(path, "r+b" if os.access(path, os.W_OK) else "rb"))
            _held.add(key := _holder(path))
            stack.callback(_held.remove, key)
        yield


def _holder(path: Path) -> tuple[int, int, int]:
    found = path.stat()
    return threading.get_ident(), found.st_dev, found.st_ino


@contextlib.contextmanager
def _unless_absent(path: Path) -> Iterator[None]:
    """Leaves the block quietly if there is no such name, and for no other reason."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_SUCH_NAME:
            raise Unavailable(error.errno, error.strerror, str(path)) from error


@functools.cache
def _warn_of_no_locks() -> None:
    logging.getLogger(__name__).warning(
        "This file system has no locks, so nothing stops two jobs from writing to the same place."
    )


def _sync_all(path: Path) -> None:
    for member in members(path):
        _sync_all(member)
    _sync(path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
