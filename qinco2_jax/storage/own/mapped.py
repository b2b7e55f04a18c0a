"""The arrays of an index file, all from one opening of it. Mapped ones are not yet verified."""

import contextlib
import math
import mmap
import os
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from qinco2_jax.errors import Changed, Damaged
from qinco2_jax.storage.foreign.formats import npy


class Archive:
    """An open zip of arrays. Its map outlives a rename or a removal, but not a write to the file.

    Attributes:
        mapped: The stretch of the file that holds each member that was mapped.
    """

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path, self.zip, self.mapped = path, zipfile.ZipFile(file), dict[str, slice]()
        self._descriptor = os.dup(file.fileno())
        self._map: mmap.mmap | None = None
        weakref.finalize(self, os.close, self._descriptor)
        self.verified = self.state()

    def state(self) -> tuple[int, int]:
        """Returns the file's size, and when it was last written."""
        found = os.fstat(self._descriptor)
        return found.st_size, found.st_mtime_ns

    def read(self, name: str) -> np.ndarray:
        """An array in memory, with its checksum compared."""
        with self.zip.open(entry := self.zip.getinfo(f"{name}.npy")) as member:
            return npy.read_values(member, npy.member_header(member, self.path, entry))

    def map(self, name: str) -> np.ndarray:
        """An array that stays in the file, and whose rows will be read in any order."""
        entry = self.zip.getinfo(f"{name}.npy")
        if entry.compress_type != zipfile.ZIP_STORED:
            return self.read(name)
        with self.zip.open(entry) as member:
            shape, order, dtype, skipped = npy.member_header(member, self.path, entry)
        self._map = self._map or mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)
        self.advise(mmap.MADV_RANDOM)  # or the system reads megabytes around each scattered row
        start = npy.member_start(self._map, entry)
        self.mapped[name] = slice(start, start + entry.file_size)
        array = np.frombuffer(self._map, dtype, math.prod(shape), start + skipped)
        return array.reshape(shape, order=order)

    def damaged(self) -> list[str]:
        """Reads the mapped arrays, and names those that do not have their checksum."""
        whole = memoryview(self._map or b"")
        checksums = {name: zlib.crc32(whole[stretch]) for name, stretch in self.mapped.items()}
        return [n for n, crc in checksums.items() if crc != self.zip.getinfo(f"{n}.npy").CRC]

    def advise(self, advice: int) -> None:
        """Tells the system how the map will be read."""
        if self._map:
            self._map.madvise(advice)


def check_unchanged(archives: Sequence[Archive]) -> None:
    """Refuses a file that was written to, since its map would give wrong answers or a crash."""
    for archive in archives:
        # A new time alone, as after `touch`, does no harm.
        if (now := archive.state()) != archive.verified:
            if now[0] != archive.verified[0] or archive.damaged():
                raise Changed(
                    f"{archive.path} was overwritten or cut while it was mapped. Load it again. To "
                    "replace a file that is in use, copy to another name, and then rename the copy."
                )
            archive.verified = now


@contextlib.contextmanager
def copying(archives: Sequence[Archive]) -> Iterator[None]:
    """Reads ahead in the maps, and first refuses damage, which a copy would hide."""
    try:
        for archive in archives:
            archive.advise(mmap.MADV_NORMAL)
            if names := archive.damaged():
                raise Damaged(
                    f"{names[0]} in {archive.path} is damaged, so it was not copied. "
                    "Restore it from a copy."
                )
        yield
    finally:
        for archive in archives:
            archive.advise(mmap.MADV_RANDOM)
