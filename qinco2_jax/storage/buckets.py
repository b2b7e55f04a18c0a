"""The back end for `gs://` and `s3://`. `disk` has the same functions.

A bucket has no rename and no lock, but an object appears whole or not at all. So a file is made on
the local disk and then uploaded, and a folder's record goes last.
"""

import contextlib
import errno
import hashlib
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from qinco2_jax.errors import InputError, Unavailable, import_extra, naming
from qinco2_jax.host.parallel import map_ahead
from qinco2_jax.storage import disk
from qinco2_jax.storage.remote import clients, ranges
from qinco2_jax.storage.remote.paths import BucketPath
from qinco2_jax.storage.status import Stamp, Status

IS_REMOTE = True

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://|(gs|s3|https?):/")
_DOWNLOADS_AT_ONCE = 16


def is_url(path: object) -> bool:
    """Whether a path is meant for a server and not for this machine."""
    return bool(_URL.match(str(path)))


def locate(path: str | os.PathLike) -> Path:
    """A local path, or a stand-in with the same methods for one in a bucket."""
    if not is_url(path):
        return Path(path).expanduser()
    scheme, separator, rest = str(path).partition("://")
    if not separator:
        raise InputError(f"{path} has lost a slash, as a URL does in a Path. Give it as a string.")
    if scheme not in clients.EXTRAS or not rest.strip("/"):
        raise InputError(
            f"{path}: {scheme}:// is not supported here. "
            "Give a local path, gs://BUCKET/PATH or s3://BUCKET/PATH."
        )
    import_extra(*clients.EXTRAS[scheme])
    return cast(Path, BucketPath(scheme, tuple(rest.strip("/").split("/"))))


def status(path: Any) -> Status | None:
    """The object or the prefix with this name."""
    return path.status()


def members(folder: Any) -> list[Path]:
    """The objects and prefixes below a prefix, pinned."""
    return list(folder.iterdir())


def stamp(path: Any) -> Stamp | None:
    """The object's version, which is all that an upload tells of it."""
    found = clients.status(str(path))
    return (found.version,) if found else None


def map_array(path: Any, dtype: Any, shape: tuple[int, ...], offset: int, order: Any) -> Any:
    """A `RemoteArray`. In Fortran order each row is scattered, so the whole array is fetched."""
    if order == "C":
        return ranges.RemoteArray(path.version(), dtype, shape, offset)
    return ranges.RemoteArray(path.version(), dtype, shape[::-1], offset)[:].T


def check_writable(path: Any, folder: bool) -> None:
    """Writes, reads and removes a small object there."""
    parent = path if folder else path.parent
    trial = parent / f".qinco2-trial-{secrets.token_hex(4)}"
    try:
        with temporary(trial) as name:
            name.write_bytes(b"trial")
            publish(name, trial)
        trial.read_bytes()
        clients.delete(str(trial), "file")
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.ENOENT):
            raise Unavailable(error.errno, error.strerror, str(path)) from error
        raise InputError(f"Cannot write in {parent}: {error.strerror}.") from error


@contextlib.contextmanager
def temporary(path: Any) -> Iterator[Path]:
    """A name in the local temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "new")


def growing(path: Any, name: str) -> Path:
    """A name in the local temporary folder that follows from the URL."""
    digest = hashlib.sha256(str(path).encode()).hexdigest()[:16]
    return Path(tempfile.gettempdir(), f"qinco2-{os.getuid()}-{digest}{name}")


def publish(name: Path, path: Any) -> Stamp | None:
    """Uploads a file or folder, and removes the local one."""
    version = upload(name, path)
    disk.remove(name)
    return (version,)


def upload(source: Path, target: Any) -> str:
    """Copies a local file, and returns its version; or the files below a local folder."""
    mark = secrets.token_hex(8)
    _upload(source, target, mark)
    return "" if source.is_dir() else clients.marked_version(str(target), mark)


def _upload(source: Path, target: BucketPath, mark: str) -> None:
    if disk.status(source) != Status("folder"):
        return clients.put(source, str(target), mark)
    for member in sorted(disk.members(source)):
        _upload(member, target / member.name, mark)


def remove(path: Any) -> None:
    """Removes an object, or all below a prefix."""
    if found := path.status():
        for member in path.iterdir() if found.kind == "folder" else ():
            remove(member)
        clients.delete(str(path), found.kind)


def locked_folder(path: Any, busy: str | None = None) -> contextlib.AbstractContextManager[None]:
    """No lock."""
    return contextlib.nullcontext()


locked_file = locked_folder


@contextlib.contextmanager
def local_copy(path: Any) -> Iterator[Path]:
    """`path` if it is local, or else a temporary copy of its object or of all below it."""
    if not is_url(path):
        with naming(path):
            yield path
        return
    with tempfile.TemporaryDirectory() as folder, naming(path):
        copy = Path(folder, path.name)
        for _ in map_ahead(_download, _ranges_below(path, copy), _DOWNLOADS_AT_ONCE):
            pass
        try:
            yield copy
        except InputError as error:
            raise type(error)(str(error).replace(str(copy), str(path))) from None


def _ranges_below(path: BucketPath, copy: Path) -> Iterator[tuple[ranges.Version, int, Path]]:
    """Makes the empty local files, and yields what to fetch into each."""
    found = path.status()
    if found and found.kind == "file":
        version = BucketPath(path.scheme, path.parts, found).version()
        copy.touch()
        yield from ((version, at, copy) for at in range(0, version.size, ranges.RANGE_BYTES))
    elif found:
        copy.mkdir()
        for member in path.iterdir():
            yield from _ranges_below(member, copy / member.name)


def _download(task: tuple[ranges.Version, int, Path]) -> None:
    version, start, copy = task
    data = version.fetch(start, min(start + ranges.RANGE_BYTES, version.size))
    with copy.open("r+b") as file:
        file.seek(start)
        file.write(data)
