"""Fetching the files of the named data sets."""

import contextlib
import gzip
import http.client
import shutil
import tarfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from email.message import Message
from pathlib import Path
from typing import Any, BinaryIO

from qinco2_jax.errors import Damaged, InputError, NotInstalled, Unavailable, naming, reading
from qinco2_jax.host import progress
from qinco2_jax.storage import atomic, disk, places
from qinco2_jax.storage.foreign import datasets
from qinco2_jax.storage.foreign.vectors import open_vectors

_TIMEOUT_SECONDS = 60
_BLOCK_BYTES = 2**20


def download(dataset: str, part: str, data_dir: atomic.PathLike, mirror: str | None = None) -> Path:
    """Fetches one part of a data set unless it is there, resuming an interrupted transfer.

    A `mirror` serves each file under the path that it has at its source.
    """
    source = datasets.source_of(dataset, part)
    present = datasets.local_file(source, data_dir)
    with contextlib.suppress(Damaged):  # a file that was cut short is fetched again
        if present and len(open_vectors(present)) >= (source.rows or 1):
            return present
    path = atomic.check_output(atomic.resolve(data_dir) / source.name)
    url = f"{mirror.rstrip('/')}/{source.url.split('/', 3)[3]}" if mirror else source.url
    fetched = atomic.growing(path, f".qinco2-download-{_file_name(url)}")
    fetched.parent.mkdir(parents=True, exist_ok=True)
    with naming(path), _fetching(url, fetched), atomic.temporary(path) as folder:
        folder.mkdir()
        file = folder / path.name  # the suffix tells the reader its format
        try:
            _unpack(fetched, file, source.member)
            rows = len(open_vectors(file))
            if rows < (source.rows or 1):
                raise InputError(f"It has {rows:,} rows, not {source.rows or 1:,}.")
        except (Unavailable, NotInstalled):
            raise
        except InputError as error:
            atomic.remove(fetched)
            raise InputError(f"{url} did not give {source.name}. {error}") from None
        atomic.publish(file, path)
        atomic.remove(fetched)
    return path


def _file_name(url: str) -> str:
    return url.rpartition("/")[2]


@contextlib.contextmanager
def _fetching(url: str, path: Path) -> Iterator[None]:
    """Completes `path`, and keeps other downloads from it. A record says what it is a part of."""
    record = path.with_name(f"{path.name}.version")
    with disk.locked(record, "a+b", f"Another process is downloading {url}. Wait for it.") as held:
        try:
            _fetch(url, path, held)
            yield
        finally:
            if not places.exists(path):
                atomic.remove(record)


def _identity(url: str, headers: Message) -> list[str]:
    """The URL, the version and the whole length that a reply gives. A weak ETag is no version."""
    tag = headers.get("ETag", "W/")
    version = headers.get("Last-Modified", "") if tag.startswith("W/") else tag
    length = headers.get("Content-Range", "").partition("/")[2] or headers.get("Content-Length", "")
    return [url, version, length]


def _fetch(url: str, path: Path, record: BinaryIO) -> None:
    record.seek(0)
    begun = record.read().decode(errors="replace").split("\n")
    found = places.status(path)
    have = found.st_size if found and len(begun) == 3 and begun[0] == url and begun[1] else 0
    if have and str(have) == begun[2]:
        return
    retry = "Run the command again to resume."
    headers = {"Range": f"bytes={have}-", "If-Range": begun[1]} if have else {}
    try:
        request = urllib.request.Request(url, headers=headers)
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except (OSError, ValueError, http.client.HTTPException) as error:
        if not (have and isinstance(error, urllib.error.HTTPError) and error.code == 416):
            raise InputError(f"Cannot fetch {url}: {getattr(error, 'reason', error)}.") from None
        response = error
    identity = _identity(url, response.headers)
    if have and response.status in (206, 416):
        # Some servers ignore If-Range, so the reply must show that it continues the same bytes.
        span = response.headers.get("Content-Range", "")
        if identity != begun or not span.startswith(f"bytes {have}-"):
            response.close()
            path.unlink()
            return _fetch(url, path, record)
    else:  # the server starts over, as FTP always does
        have = 0
        path.unlink(missing_ok=True)
        record.truncate(0)
        record.write("\n".join(identity).encode())
        record.flush()
    total = int(identity[2]) if identity[2].isdigit() else None
    bar = progress.bar(
        total=total, initial=have, desc=_file_name(url), unit="B", unit_scale=True, delay=2
    )
    with contextlib.closing(response), bar, path.open("ab") as file:
        try:
            while block := response.read(_BLOCK_BYTES):
                have += file.write(block)
                bar.update(len(block))
        except (ConnectionError, TimeoutError, http.client.HTTPException) as error:
            raise InputError(f"The transfer of {url} broke off ({error}). {retry}") from None
    if total is not None and have != total:
        raise InputError(f"{url} stopped after {have:,} of {total:,} bytes. {retry}")


def _unpack(fetched: Path, file: Path, member: str | None) -> None:
    if fetched.suffix != ".gz":
        fetched.replace(file)
        return
    # `reading` tells a full disk from damage, for which the download would be discarded.
    opener: Any = tarfile.open if member else gzip.open
    with reading(fetched, "archive"), opener(fetched) as packed, file.open("wb") as output:
        shutil.copyfileobj(packed.extractfile(member) if member else packed, output, _BLOCK_BYTES)
