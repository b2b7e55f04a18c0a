"""`BucketPath`: a name in a bucket, with those methods of `pathlib.Path` that only read."""

import dataclasses
import errno
import io
import os
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Literal

from qinco2_jax.storage.remote import clients, ranges
from qinco2_jax.storage.status import Status


@dataclasses.dataclass(frozen=True, order=True)
class BucketPath:
    """Unlike a `Path`, it answers that nothing is there only when the store has said so.

    Attributes:
        scheme: "s3" or "gs".
        parts: The bucket, and then the parts of the key.
        known: If set, the path is *pinned*: it stands for this one version of the object. Asking
            about it takes no request, and reading it raises `Changed` once it has been replaced.
    """

    scheme: str
    parts: tuple[str, ...]
    known: Status | None = dataclasses.field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.scheme}://{'/'.join(self.parts)}"

    def __truediv__(self, name: str | os.PathLike) -> "BucketPath":
        return BucketPath(self.scheme, (*self.parts, *PurePosixPath(name).parts))

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> "BucketPath":
        return BucketPath(self.scheme, self.parts[:-1] or self.parts)

    @property
    def parents(self) -> list["BucketPath"]:
        return [self.parent, *self.parent.parents] if len(self.parts) > 1 else []

    def with_name(self, name: str) -> "BucketPath":
        return self.parent / name

    def absolute(self) -> "BucketPath":
        return self

    def resolve(self) -> "BucketPath":
        """The path without any `..`."""
        key = os.path.normpath("/" + "/".join(self.parts[1:])).lstrip("/")
        return BucketPath(self.scheme, self.parts[:1]) / key

    def status(self) -> Status | None:
        """What has this name, if anything does."""
        return self.known or clients.status(str(self))

    def stat(self) -> Status:
        if found := self.status():
            return found
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self))

    def pinned(self) -> "BucketPath":
        """This path, for the version that is there now."""
        return dataclasses.replace(self, known=self.stat())

    def exists(self) -> bool:
        return self.status() is not None

    def iterdir(self) -> Iterator["BucketPath"]:
        """The members, each pinned as the listing showed it."""
        for name, status in clients.members(str(self)).items():
            yield BucketPath(self.scheme, (*self.parts, name), status)

    def open(self, mode: Literal["rb"]) -> IO[bytes]:
        """Opens one version for reading. Writing goes through `atomic`."""
        if mode != "rb":
            raise io.UnsupportedOperation(f"{self} can be opened only to read bytes")
        return ranges.open_object(self.version())

    def read_bytes(self) -> bytes:
        version = self.version()
        return version.read(0, version.size)

    def version(self) -> ranges.Version:
        """The object's bytes, still unread."""
        found = self.stat()
        if found.kind != "file":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(self))
        return ranges.Version(str(self), found.version, found.st_size)
