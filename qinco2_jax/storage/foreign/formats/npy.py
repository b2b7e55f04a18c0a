"""NumPy's .npy and .npz, memory-mapped, and never unpickled."""

import json
import math
import re
import struct
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from qinco2_jax.errors import Damaged, InputError
from qinco2_jax.storage.foreign.formats.matrix import Matrix, choose, from_array, map_file, openable

_MAX_DEFLATE_RATIO = 1100
_LINE, _READ_BYTES = 64, 2**18
_PADDING_FIELD = 0xD935  # the extra field with which Android's zipalign pads
_ZIP64_FIELD_BYTES = 20
_RECORD = re.compile(rb'(?<=# ){ "format": "qinco2-jax codes".*')  # as `encode` ends a header


class Header(NamedTuple):
    """A .npy header; the values begin after `size` bytes."""

    shape: tuple[int, ...]
    order: str
    dtype: np.dtype
    size: int


def open_npy(path: Path) -> Matrix:
    """A .npy file of any real type, byte order and layout."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = _read_header(file, path, size)
        _refuse_appended(file, path, header, size)
        file.seek(0)
        record = _RECORD.search(file.read(header.size))
    values = map_file(path, header.dtype, header.shape, header.size, header.order)
    return from_array(values, origin=json.loads(record[0]) if record else None)


def open_npz(path: Path, name: str | None, role: str) -> Matrix:
    """One array of a .npz file. A compressed one has to be read whole."""
    with zipfile.ZipFile(openable(path)) as archive:
        names, shapes = archive.namelist(), {}
        # zipfile sees only the last archive in a file, and the last member with a name.
        starts = [member.header_offset for member in archive.infolist()]
        if min(starts, default=0) > 0 or len(set(names)) < len(names):
            raise InputError(
                f"{path} was appended to, as by several calls of numpy.savez on one open file, "
                "which hides the earlier arrays. Save one matrix, or each to a file in one folder."
            )
        for member in names:
            with archive.open(member) as file:
                shapes[member.removesuffix(".npy")] = _parse_header(file).shape
        name = choose(path, name, role, shapes)
        return from_array(_read_member(path, archive, name), array=name)


def _read_member(path: Path, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array of a zip file. Unless it is memory-mapped, its checksum is verified."""
    member = archive.getinfo(f"{name}.npy")
    is_stored = member.compress_type == zipfile.ZIP_STORED
    if member.file_size > path.stat().st_size * (1 if is_stored else _MAX_DEFLATE_RATIO):
        raise InputError(f"{path} claims {member.file_size:,} bytes, more than it could hold.")
    with archive.open(member) as file:
        header = _read_header(file, path, member.file_size)
        # No checksum guards a mapped array's header, but a damaged one gives another size.
        if header.size + math.prod(header.shape) * header.dtype.itemsize != member.file_size:
            raise ValueError(f"the sizes of {name} and its header do not add up")
        if not is_stored:
            return _read_values(file, header)
    with path.open("rb") as raw:
        raw.seek(member.header_offset + 26)  # the lengths of the name and the extra field
        start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
    return map_file(path, header.dtype, header.shape, start + header.size, header.order)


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
        write_header(member, shape, dtype)
        for part in parts:
            member.write(np.ascontiguousarray(part, dtype).ravel().view(np.uint8).data)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that begins on a cache line, as vector instructions read it fastest."""
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINE)


def write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Begins a .npy file whose rows will be appended."""
    fields = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(file, fields)


def _read_values(file: IO[bytes], header: Header) -> np.ndarray:
    """All that follows a member's header. Reaching its end makes zipfile compare the checksum."""
    is_fortran = header.order == "F"
    array = aligned_zeros(header.shape[:: -1 if is_fortran else 1], header.dtype)
    target = array.reshape(-1).view(np.uint8)
    for start in range(0, len(target), _READ_BYTES):
        target[start : start + _READ_BYTES] = np.frombuffer(file.read(_READ_BYTES), np.uint8)
    file.read(1)
    return array.T if is_fortran else array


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


def _refuse_appended(file: IO[bytes], path: Path, header: Header, size: int) -> None:
    """NumPy reads only the first array. What follows may be more rows, or labels, so we ask."""
    end = header.size + math.prod(header.shape) * header.dtype.itemsize
    if end == size:
        return
    file.seek(end)
    if np.lib.format.MAGIC_PREFIX.startswith(file.read(len(np.lib.format.MAGIC_PREFIX))):
        raise InputError(
            f"{path} holds several arrays, as from several calls of numpy.save on one open file; "
            f"the first has shape {header.shape}. Call numpy.load on the open file once for each, "
            "and save them as one matrix, or each to a file in one folder."
        )
    if size - end >= math.prod(header.shape[1:]) * header.dtype.itemsize:
        raise InputError(
            f"{path} has {size - end:,} bytes more than its header's shape {header.shape} needs. "
            "If rows were appended to it, save them all again as one matrix."
        )


def _read_header(file: IO[bytes], path: Path, size: int) -> Header:
    header = _parse_header(file)
    if header.dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded. "
            "Save a plain matrix: numpy.save(path, numpy.stack(vectors))."
        )
    if min(header.shape, default=0) < 0:
        raise ValueError(f"the shape {header.shape} is negative")
    needed, held = math.prod(header.shape) * header.dtype.itemsize, size - header.size
    if needed > held:
        row = held * header.shape[0] // needed if header.shape else 0
        raise Damaged(
            f"{path} is cut short in row {row}: its header claims shape {header.shape}, "
            f"{needed:,} bytes, but it holds {held:,}. Copy it again."
        )
    return header
