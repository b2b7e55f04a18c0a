"""Arrays of an index file that are mapped, and so have not been verified."""

import contextlib
import mmap
import os
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qinco2_jax.errors import Changed, Damaged


class Watched:
    """A mapped file. The map outlives a rename or a removal, but not a write to the file."""

    def __init__(self, path: Path) -> None:
        self.path, self._descriptor = path, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self.verified = self.state()

    def state(self) -> tuple[int, int]:
        """Returns the file's size, and when it was last written."""
        found = os.fstat(self._descriptor)
        return found.st_size, found.st_mtime_ns


class Mapped(NamedTuple):
    """A mapped array, with the running checksum of its member before and after its values."""

    file: Watched
    name: str
    values: np.ndarray
    before: int
    after: int

    @classmethod
    def of(cls, file: Watched, archive: zipfile.ZipFile, name: str, values: np.ndarray) -> "Mapped":
        """For a member of the archive, whose rows will be read in any order."""
        with archive.open(member := archive.getinfo(f"{name}.npy")) as opened:
            header = opened.read(member.file_size - values.nbytes)
        mapped = cls(file, name, values, zlib.crc32(header), member.CRC)
        mapped.advise(mmap.MADV_RANDOM)  # or the system reads megabytes around each scattered row
        return mapped

    def is_whole(self) -> bool:
        """Reads the array, and compares it with its checksum."""
        return zlib.crc32(self.values.data, self.before) == self.after

    def advise(self, advice: int) -> None:
        """Tells the system how the array will be read."""
        mapping: Any = self.values.base
        mapping.base.madvise(advice)


def check_unchanged(arrays: Sequence[Mapped]) -> None:
    """Refuses arrays whose file was written to, since they would give wrong answers or a crash."""
    for file in {array.file for array in arrays}:
        if (now := file.state()) == file.verified:
            continue
        # A new time alone, as after `touch`, does no harm.
        own = (array for array in arrays if array.file is file)
        if now[0] != file.verified[0] or not all(array.is_whole() for array in own):
            raise Changed(
                f"{file.path} was overwritten or cut while it was mapped. Load it again. To "
                "replace a file that is in use, copy to another name, and then rename the copy."
            )
        file.verified = now


@contextlib.contextmanager
def copying(arrays: Sequence[Mapped]) -> Iterator[None]:
    """Reads ahead in the arrays, and first refuses damage, which a copy would hide."""
    try:
        for array in arrays:
            array.advise(mmap.MADV_NORMAL)
            if not array.is_whole():
                raise Damaged(
                    f"{array.name} in {array.file.path} is damaged, so it was not copied. "
                    "Restore it from a copy."
                )
        yield
    finally:
        for array in arrays:
            array.advise(mmap.MADV_RANDOM)
