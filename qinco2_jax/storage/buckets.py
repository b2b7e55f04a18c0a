"""Object stores, through fsspec: `gs://` and `s3://` paths, transfers and ranged reads.

A bucket has no rename and no lock, but an object appears whole or not at all. So a file is made on
the local disk and then uploaded, and a folder's record goes last. The clients retry by themselves.
"""

import contextlib
import math
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, import_extra

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://|(gs|s3|https?):/")
_READ_AHEAD = 2**18  # the clients' own is tens of megabytes, for a header of a hundred bytes
_CLIENTS = {
    "gs": ("gcsfs", "gcs", {"block_size": _READ_AHEAD}),
    "s3": ("s3fs", "s3", {"default_block_size": _READ_AHEAD}),
}
_MAX_GAP_BYTES = 2**15  # between two rows that one request fetches
_MAX_RANGE_BYTES = 2**23
_REQUESTS_AT_ONCE = 64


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
    if scheme not in _CLIENTS or not rest.strip("/"):
        raise InputError(
            f"{path}: {scheme}:// is not supported here. "
            "Give a local path, gs://BUCKET/PATH or s3://BUCKET/PATH."
        )
    client, extra, options = _CLIENTS[scheme]
    import_extra(client, extra)
    # Another process may write at any time, so no listing is remembered.
    return import_extra("upath", extra).UPath(str(path), use_listings_cache=False, **options)


def upload(source: Path, target: Any) -> None:
    """Copies a local file, or the files below a local folder."""
    for file in sorted(source.rglob("*")) if source.is_dir() else [source]:
        if file.is_file():
            place = target.joinpath(*file.relative_to(source).parts)
            place.fs.put_file(str(file), place.path)


def remove(path: Any) -> None:
    """Removes an object, or all below a prefix."""
    for name in path.fs.find(path.path):
        with contextlib.suppress(FileNotFoundError):
            path.fs.rm_file(name)


@contextlib.contextmanager
def local_copy(path: Any) -> Iterator[Path]:
    """`path` if it is local, or else a temporary copy of its object or of all below it."""
    if not is_url(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        for name in path.fs.find(path.path):
            file = Path(os.path.normpath(f"{copy}{name.removeprefix(path.path)}"))
            if file.is_relative_to(copy) and not name.endswith("/"):
                file.parent.mkdir(parents=True, exist_ok=True)
                path.fs.get_file(name, str(file))
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None


class RemoteArray:
    """An array in an object, as a memory map is in a file. Only the rows asked for are fetched."""

    def __init__(self, path: Any, dtype: Any, shape: tuple[int, ...], offset: int) -> None:
        self._path, self._offset = path, offset
        self.dtype, self.shape, self.ndim = np.dtype(dtype), shape, len(shape)
        self._row_bytes = self.dtype.itemsize * math.prod(shape[1:])

    def __getitem__(self, key: slice | np.ndarray) -> np.ndarray:
        """A stretch of rows, or those with these increasing numbers."""
        rows = np.arange(*key.indices(self.shape[0])) if isinstance(key, slice) else key
        result = np.empty((len(rows), *self.shape[1:]), self.dtype)
        is_far = np.diff(rows) * self._row_bytes > _MAX_GAP_BYTES + self._row_bytes
        is_far |= np.diff(rows * self._row_bytes // _MAX_RANGE_BYTES) > 0
        runs = np.split(np.arange(len(rows)), np.flatnonzero(is_far) + 1) if len(rows) else []
        for first in range(0, len(runs), _REQUESTS_AT_ONCE):
            group = runs[first : first + _REQUESTS_AT_ONCE]
            starts = [self._offset + int(rows[run[0]]) * self._row_bytes for run in group]
            stops = [self._offset + (int(rows[run[-1]]) + 1) * self._row_bytes for run in group]
            answers = self._path.fs.cat_ranges([self._path.path] * len(group), starts, stops)
            for run, data in zip(group, answers, strict=True):
                if isinstance(data, Exception):
                    raise data
                block = np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])
                result[run] = block[rows[run] - rows[run[0]]]
        return result
