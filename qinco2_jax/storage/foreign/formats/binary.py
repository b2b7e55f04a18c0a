"""The benchmarks' raw formats.

.fvecs, .bvecs, .ivecs   each row: an int32 dimension, then the values
.fbin, .u8bin, ...       rows and dimension as uint32 (or uint64), then all the values
"""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import Damaged, InputError
from qinco2_jax.limits import MAX_DIM
from qinco2_jax.storage.foreign.formats.matrix import Matrix, format_of, from_array, map_file

VECS_TYPES = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}
BIN_TYPES = {
    ".fbin": "<f4",
    ".f16bin": "<f2",
    ".u8bin": "u1",
    ".i8bin": "i1",
    ".ibin": "<i4",
    ".bin": "<f4",
}


def open_vecs(path: Path, name: str | None, role: str) -> Matrix:
    """A .?vecs file. Each row's dimension is checked as the row is read."""
    dtype, raw = np.dtype(VECS_TYPES[format_of(path)]), _map_bytes(path)
    if not _is_vecs(raw, dtype.itemsize):
        _refuse_misnamed(path, raw)
    dim = int.from_bytes(raw[:4].tobytes(), "little", signed=True)
    if not 1 <= dim <= MAX_DIM:
        raise InputError(f"{path} claims dimension {dim:,} in row 0, outside 1 to {MAX_DIM:,}.")
    layout = np.dtype([("dim", "<i4"), ("values", dtype, (dim,))])
    count, extra = divmod(raw.shape[0], layout.itemsize)
    records = map_file(path, layout, (count,), 0)

    def checked(block: np.ndarray, rows: Any) -> np.ndarray:
        wrong = np.flatnonzero(block["dim"] != dim)
        if len(wrong):
            raise InputError(
                f"{path} has dimension {block['dim'][wrong[0]]} in row {rows[wrong[0]]}, "
                f"but {dim} in row 0."
            )
        return block["values"]

    if extra or records[count - 1 :]["dim"][0] != dim:
        # A row of another length shifts all later ones: find it, or else blame the end.
        for start in range(0, count, 2**20):
            checked(records[start : start + 2**20], range(start, count))
        raise Damaged(f"{path} ends in the middle of row {count}. Copy it again.")
    return Matrix(
        (count, dim),
        dtype,
        lambda start, stop: checked(records[start:stop], range(start, stop)),
        lambda rows: checked(records[rows], rows),
        whole=records["values"] if isinstance(records, np.ndarray) else None,
        holds_nothing=not isinstance(records, np.ndarray),
    )


def open_bin(path: Path, name: str | None, role: str) -> Matrix:
    """A .?bin file, or big-ann's subset of one. A plain .bin holds float32, or ids."""
    holds_ids = format_of(path) in (".bin", "") and role in ("neighbors", "ids")
    dtype, raw = np.dtype(BIN_TYPES[".ibin" if holds_ids else format_of(path)]), _map_bytes(path)
    headers = _bin_headers(raw)
    subset = re.search(r"\.crop_nb_(\d+)$", path.name.lower())
    for offset, count, dim in headers:
        held = (raw.shape[0] - offset) / (dim * dtype.itemsize)
        if subset and held == int(subset[1]) < count:
            count = int(held)
        # Ground truth may be followed by a float32 distance for each id.
        if held == count or (held == 2 * count and dtype == "<i4"):
            return from_array(map_file(path, dtype, (count, dim), offset))
    _refuse_misnamed(path, raw)
    if not headers:
        raise InputError(
            f"{path} does not begin with a row count and a dimension of 1 to {MAX_DIM:,}: "
            f"it is damaged, or not a {format_of(path)} file."
        )
    offset, count, dim = headers[0]
    held = (raw.shape[0] - offset) // (dim * dtype.itemsize)
    claim = f"its header claims {count:,} rows of {dim:,} {dtype} values"
    if held >= count:
        raise InputError(
            f"{path} has {raw.shape[0]:,} bytes, but {claim}. If rows or whole files were "
            "appended to it, write it again with one header, or keep them as shards."
        )
    raise Damaged(
        f"{path} is cut short in row {held}: {claim}. Copy it again or, if you kept only its first "
        f"rows on purpose, end its name with {format_of(path)}.crop_nb_{held}."
    )


def _map_bytes(path: Path) -> Any:
    return map_file(path, np.uint8, (path.stat().st_size,), 0)


def _bin_headers(raw: Any) -> list[tuple[int, ...]]:
    """The plausible readings of the header, as (its size, rows, dimension)."""
    start, layouts = raw[:16].tobytes(), map(struct.Struct, ("<II", "<QQ"))
    headers = [(s.size, *s.unpack_from(start)) for s in layouts if s.size <= len(start)]
    return [header for header in headers if 1 <= header[2] <= MAX_DIM]


def _is_vecs(raw: Any, itemsize: int) -> bool:
    dim = int.from_bytes(raw[:4].tobytes(), "little")
    length = 4 + dim * itemsize
    if not 1 <= dim <= MAX_DIM or raw.shape[0] % length:
        return False
    rows = raw[: 16 * length].reshape(-1, length)
    return bool((rows[:, :4] == rows[0, :4]).all())


def _refuse_misnamed(path: Path, raw: Any) -> None:
    """Raises if the bytes are exactly a file of another of these formats."""
    likely = [s for s, dtype in VECS_TYPES.items() if _is_vecs(raw, np.dtype(dtype).itemsize)]
    for offset, count, dim in _bin_headers(raw):
        likely += [
            suffix
            for suffix, dtype in BIN_TYPES.items()
            if suffix != ".bin" and offset + count * dim * np.dtype(dtype).itemsize == raw.shape[0]
        ]
    if likely:
        raise InputError(
            f"{path} is not a {format_of(path)} file: its bytes look like {' or '.join(likely)}. "
            "Rename it or, if it was cut short, copy it again."
        )
