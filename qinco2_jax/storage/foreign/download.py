"""Fetching the files of the named data sets."""

import contextlib
import gzip
import http.client
import tarfile
import urllib.error
import urllib.request
from pathlib import Path

from qinco2_jax.errors import InputError, NotInstalled, Unavailable, naming, reading
from qinco2_jax.host import progress
from qinco2_jax.storage import atomic, places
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
    if present and len(open_vectors(present)) >= (source.rows or 1):
        return present
    path = atomic.check_output(atomic.resolve(data_dir) / source.name)
    url = f"{mirror.rstrip('/')}/{source.url.split('/', 3)[3]}" if mirror else source.url
    fetched = atomic.growing(path, f".qinco2-download-{_file_name(url)}")
    fetched.parent.mkdir(parents=True, exist_ok=True)
    with naming(path):
        _fetch(url, fetched)
    with atomic.temporary(path) as folder:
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


def _fetch(url: str, path: Path) -> None:
    have = found.st_size if (found := places.status(path)) else 0
    retry = "Run the command again to resume."
    try:
        request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except (OSError, ValueError, http.client.HTTPException) as error:
        if have and isinstance(error, urllib.error.HTTPError) and error.code == 416:
            if error.headers.get("Content-Range") != f"bytes */{have}":  # not simply complete
                path.unlink()
                _fetch(url, path)
            return
        raise InputError(f"Cannot fetch {url}: {getattr(error, 'reason', error)}.") from None
    if not response.headers.get("Content-Range", "").startswith(f"bytes {have}-"):
        have = 0  # the server starts over, as FTP always does
    length = response.headers.get("Content-Length")
    total = have + int(length) if length else None
    bar = progress.bar(
        total=total, initial=have, desc=_file_name(url), unit="B", unit_scale=True, delay=2
    )
    with contextlib.closing(response), bar, path.open("ab" if have else "wb") as file:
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
    with contextlib.ExitStack() as stack:
        with reading(fetched, "archive"):
            packed = (
                stack.enter_context(tarfile.open(fetched)).extractfile(member)
                if member
                else stack.enter_context(gzip.open(fetched))
            )
        output = stack.enter_context(file.open("wb"))
        while True:
            # Only the reading is guarded: a full disk must not discard the download as damaged.
            with reading(fetched, "archive"):
                block = packed.read(_BLOCK_BYTES) if packed else b""
            if not output.write(block):
                break
