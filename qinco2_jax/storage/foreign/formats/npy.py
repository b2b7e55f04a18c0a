"""NumPy's .npy and .npz, memory-mapped, and never unpickled."""

import json
import math
import re
import struct
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from qinco2_jax.errors import Damaged, InputError
from qinco2_jax.storage.foreign.formats.matrix import Matrix, choose, from_array, map_file

MAX_DEFLATE_RATIO = 1100  # the most that deflate can compress

_LINE, _READ_BYTES = 64, 2**18
_PADDING_FIELD = 0xD935  # the extra field with which Android's zipalign pads
_ZIP64_FIELD_BYTES = 20
_RECORD = re.compile(rb'(?<=# ){ "format": "qinco2-jax codes".*')  # as `encode` ends a header


class Header(NamedTuple):
    """A .npy header; the values begin after `size` bytes."""

    shape: tuple[int, ...]
    order: Any
    dtype: np.dtype
    size: int

    @property
    def end(self) -> int:
        """Where the values end."""
        return self.size + math.prod(self.shape) * self.dtype.itemsize


def open_npy(path: Path, name: str | None, role: str) -> Matrix:
    """A .npy file of any real type, byte order and layout."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = _read_header(file, path, size)
        # NumPy reads only the first array. What follows may be more rows, or labels, so we ask.
        file.seek(header.end)
        extra, row_bytes = size - header.end, math.prod(header.shape[1:]) * header.dtype.itemsize
        if extra and (extra >= row_bytes or np.lib.format.MAGIC_PREFIX.startswith(file.read(6))):
            raise InputError(
                f"{path} has {extra:,} bytes more than its shape {header.shape} needs, "
                "as after several calls of numpy.save on one open file, or if rows were appended. "
                "Save them all as one matrix, or each part to a file in one folder."
            )
        file.seek(0)
        record = _RECORD.search(file.read(header.size))
    values = map_file(path, header.dtype, header.shape, header.size, header.order)
    return from_array(values, origin=json.loads(record[0]) if record else None)


def open_npz(path: Path, name: str | None, role: str) -> Matrix:
    """One array of a .npz file. A compressed one has to be read whole."""
    with path.open("rb") as file, open_zip(path, file, "numpy.savez") as archive:
        shapes = {}
        for key in archive.namelist():
            with archive.open(key) as member:
                shapes[key.removesuffix(".npy")] = _parse_header(member).shape
        entry = archive.getinfo(f"{(name := choose(path, name, role, shapes))}.npy")
        is_stored = entry.compress_type == zipfile.ZIP_STORED
        if entry.file_size > path.stat().st_size * (1 if is_stored else MAX_DEFLATE_RATIO):
            raise InputError(f"{path} claims {entry.file_size:,} bytes, more than it could hold.")
        with archive.open(entry) as member:
            header = member_header(member, path, entry)
            if not is_stored:
                return from_array(read_values(member, header), array=name)
        start = member_start(file, entry) + header.size
    return from_array(map_file(path, header.dtype, header.shape, start, header.order), array=name)


def open_zip(path: Path, file: IO[bytes], saver: str) -> zipfile.ZipFile:
    """zipfile sees only the last archive in a file, and the last member with a name, so we ask."""
    archive = zipfile.ZipFile(file)
    names, starts = archive.namelist(), [entry.header_offset for entry in archive.infolist()]
    if min(starts, default=0) > 0 or len(set(names)) < len(names):
        raise InputError(
            f"{path} was appended to, as by several calls of {saver} on one open file, "
            "which hides the earlier arrays. Save one matrix, or each to a file in one folder."
        )
    return archive


def member_start(file: Any, entry: zipfile.ZipInfo) -> int:
    """Where a member's bytes begin in a zip file, or in its map."""
    file.seek(entry.header_offset + 26)  # the lengths of the name and the extra field
    return entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def member_header(member: IO[bytes], path: Path, entry: zipfile.ZipInfo) -> Header:
    """No checksum guards a mapped array's header, but a damaged one gives another size."""
    header = _read_header(member, path, entry.file_size)
    if header.end != entry.file_size:
        raise ValueError(f"the sizes of {entry.filename} and its header do not add up")
    return header


def write_member(
    archive: zipfile.ZipFile,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    parts: Iterable[np.ndarray],
) -> None:
    """Writes an array from its consecutive parts. It begins on a cache line, to be mapped there."""
    info = zipfile.ZipInfo(f"{name}.npy")
    assert archive.fp is not None
    padding = -(archive.fp.tell() + 30 + len(info.filename) + 4 + _ZIP64_FIELD_BYTES) % _LINE
    info.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
    with archive.open(info, "w", force_zip64=True) as member:
        fields = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(member, fields)
        for part in parts:
            member.write(np.ascontiguousarray(part, dtype).ravel().view(np.uint8).data)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that begins on a cache line, as vector instructions read it fastest."""
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINE)


def read_values(member: IO[bytes], header: Header) -> np.ndarray:
    """All that follows a member's header. Reaching its end makes zipfile compare the checksum."""
    array = aligned_zeros((math.prod(header.shape),), header.dtype)
    target = array.view(np.uint8)
    for start in range(0, len(target), _READ_BYTES):
        target[start : start + _READ_BYTES] = np.frombuffer(member.read(_READ_BYTES), np.uint8)
    return array.reshape(header.shape, order=header.order)


def _parse_header(file: IO[bytes]) -> Header:
    major, _ = np.lib.format.read_magic(file)
    parse = np.lib.format.read_array_header_1_0
    if major != 1:
        (length,) = struct.unpack("<I", file.read(4))
        if length > 2**16:
            raise ValueError("the header is too long")
        file.seek(8)
        parse = np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = parse(file)
    return Header(shape, "F" if is_fortran else "C", dtype, file.tell())


def _read_header(file: IO[bytes], path: Path, size: int) -> Header:
    header = _parse_header(file)
    if header.dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded. "
            "Save a plain matrix: numpy.save(path, numpy.stack(vectors))."
        )
    if min(header.shape, default=0) < 0:
        raise ValueError(f"the shape {header.shape} is negative")
    needed, held = header.end - header.size, size - header.size
    if needed > held:
        row = held * header.shape[0] // needed if header.shape else 0
        raise Damaged(
            f"{path} is cut short in row {row}: its header claims shape {header.shape}, "
            f"{needed:,} bytes, but it holds {held:,}. Copy it again."
        )
    return header
