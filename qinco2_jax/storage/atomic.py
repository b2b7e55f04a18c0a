"""Writing that never harms what is already there: a temporary name first, then a rename.

For a path in a bucket the temporary name is local, and an upload takes the place of the rename.
"""

import contextlib
import fcntl
import glob
import hashlib
import os
import secrets
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, Literal

from qinco2_jax.errors import InputError, first_line
from qinco2_jax.storage import buckets

PathLike = str | os.PathLike
Stamp = tuple[int | str, ...]

_TRIAL = ".qinco2-trial-"
_ABANDONED_SECONDS = 24 * 3600


_held: set[tuple[int, int, int]] = set()  # the thread, device and inode of each `locked_file`


class Changed(InputError):
    """Another writer has replaced a file since it was read."""


def stamp(path: PathLike) -> Stamp | None:
    """A value that changes whenever the file is replaced, or None if there is no file."""
    place = resolve(path)
    try:
        if buckets.is_url(place):
            info = place.fs.info(place.path)
            return info["size"], str(info.get("generation") or info.get("ETag"))
        status = place.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def resolve(path: PathLike) -> Path:
    """An absolute path, with `~` and links followed."""
    return buckets.locate(path).resolve()


def check_output(output: PathLike, inputs: Iterable[PathLike] = (), folder: bool = False) -> Path:
    """Refuses, before any work is done, an output that would harm an input or cannot be written."""
    path = resolve(output)
    for source in map(resolve, inputs):
        same = str(path) == str(source)
        if not (buckets.is_url(path) or buckets.is_url(source)):
            same = path.exists() and source.exists() and path.samefile(source)
        if same or source in path.parents:
            relation = "is also an input" if same else f"is inside the input {source}"
            raise InputError(f"The output {output} {relation}. Choose another name.")
    if path.exists() and not (path.is_dir() if folder else path.is_file()):
        kind = "a folder" if folder else "a regular file"
        raise InputError(f"The output {output} exists and is not {kind}. Choose another name.")
    if buckets.is_url(path):
        _try_bucket(path / _TRIAL if folder else path.with_name(_TRIAL))
        return path
    parent = next(p for p in (path, *path.parents) if p.exists() and (folder or p != path))
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {output}: {parent} is not a folder that you can write to.")
    return path


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A free hidden name beside `path`. Whatever has that name at the end is removed."""
    if buckets.is_url(path):
        with tempfile.TemporaryDirectory() as folder, naming(path):
            yield Path(folder, "new")
        return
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
def open_atomic(
    output: PathLike,
    *,
    unchanged: Stamp | Literal["any"] | None = "any",
    published: Callable[[Stamp | None], object] | None = None,
) -> Iterator[BinaryIO]:
    """A file that takes the place of `output` only if the block succeeds.

    Args:
        output: Where the file goes.
        unchanged: The `stamp` that `output` had when it was read. If a file with another stamp is
            there by now, it stays, and `Changed` is raised.
        published: Called with the new file's stamp, once that file is in place.
    """
    path = resolve(output) if buckets.is_url(output) else check_output(output)
    with temporary(path) as name:
        with name.open("wb") as file:
            yield file
        new = stamp(name)  # a rename keeps it
        with contextlib.ExitStack() as stack:
            if unchanged != "any":
                with contextlib.suppress(FileNotFoundError):
                    stack.enter_context(locked_file(path))
                if stamp(path) not in (None, unchanged):
                    raise Changed(f"{path} was replaced by another writer after it was read.")
            publish(name, path)
    if published:
        published(stamp(path) if buckets.is_url(path) else new)


def publish(name: Path, path: Path) -> None:
    """Renames a file or folder once it is on the disk, keeping the old one's permissions."""
    if buckets.is_url(path):
        buckets.upload(name, path)
        remove(name)
        return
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
    if buckets.is_url(path):
        yield
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        lock(descriptor, busy)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def locked_file(path: Path) -> Iterator[None]:
    """`lock`, for the length of the block, on a file that the lock's holder may replace."""
    if buckets.is_url(path):
        yield
        return
    while True:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            key = threading.get_ident(), status.st_dev, status.st_ino
            if key in _held:
                yield
                return
            lock(file.fileno())
            if os.path.samestat(status, path.stat()):
                _held.add(key)
                try:
                    yield
                finally:
                    _held.remove(key)
                return


def remove(path: Path) -> None:
    """Removes a file or folder of ours, if it is there."""
    if buckets.is_url(path):
        buckets.remove(path)
    elif path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def members(folder: Path) -> list[Path]:
    """What a folder holds, if it exists."""
    return list(folder.iterdir()) if folder.is_dir() else []


def modified(path: Path) -> int:
    """When a file was last written, in nanoseconds."""
    return round(1e9 * path.stat().st_mtime) if buckets.is_url(path) else path.stat().st_mtime_ns


def growing(path: Path, name: str) -> Path:
    """Where work on `path` can grow, and be found again: beside it or, for a bucket, locally."""
    if not buckets.is_url(path):
        return path.with_name(name)
    digest = hashlib.sha256(str(path).encode()).hexdigest()[:16]
    return Path(tempfile.gettempdir(), f"qinco2-{os.getuid()}-{digest}{name}")


def _try_bucket(prefix: Path) -> None:
    trial = prefix.with_name(prefix.name + secrets.token_hex(4))
    try:
        with open_atomic(trial) as file:
            file.write(b"trial")
        trial.read_bytes()
        remove(trial)
    except Exception as error:
        raise InputError(f"Cannot write in {prefix.parent}: {first_line(error)}") from error


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
