"""Arrays of an index file that are mapped, and so have not been verified."""

import contextlib
import mmap
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qinco2_jax.errors import Damaged


class Mapped(NamedTuple):
    """A mapped array, with the running checksum of its member before and after its values."""

    label: str
    values: np.ndarray
    before: int
    after: int

    @classmethod
    def of(cls, path: Path, archive: zipfile.ZipFile, name: str, values: np.ndarray) -> "Mapped":
        """For a member of the archive, whose rows will be read in any order."""
        with archive.open(member := archive.getinfo(f"{name}.npy")) as file:
            header = file.read(member.file_size - values.nbytes)
        mapped = cls(f"{name} in {path}", values, zlib.crc32(header), member.CRC)
        mapped.advise(mmap.MADV_RANDOM)  # or the system reads megabytes around each scattered row
        return mapped

    def advise(self, advice: int) -> None:
        """Tells the system how the array will be read."""
        mapping: Any = self.values.base
        mapping.base.madvise(advice)


@contextlib.contextmanager
def copying(arrays: Sequence[Mapped]) -> Iterator[None]:
    """Reads ahead in the arrays, and first refuses damage, which a copy would hide."""
    try:
        for array in arrays:
            array.advise(mmap.MADV_NORMAL)
            if zlib.crc32(array.values.data, array.before) != array.after:
                raise Damaged(
                    f"{array.label} is damaged, so it was not copied. Restore it from a copy."
                )
        yield
    finally:
        for array in arrays:
            array.advise(mmap.MADV_RANDOM)
