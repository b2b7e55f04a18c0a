"""Safetensors, HDF5 and Parquet, each through its own library."""

import functools
import json
import math
import threading
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage.foreign.formats.matrix import Matrix, choose, from_array, map_file

_SAFETENSORS_TYPES: dict[str, Any] = {
    "BF16": jnp.bfloat16,
    "F8_E4M3": jnp.float8_e4m3fn,
    "F8_E5M2": jnp.float8_e5m2,
    "BOOL": np.bool_,
} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}"
    for kind in "FIU"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("F", 1)
}
_HDF5_METRICS = {
    "angular": "cosine",
    "cosine": "cosine",
    "euclidean": "l2",
    "dot": "ip",
    "ip": "ip",
}
_MAX_HDF5_RATIO = 1100  # the most that deflate can compress
_PARQUET_BATCH_ROWS = 8192


def open_safetensors(path: Path, name: str | None, role: str) -> Matrix:
    """One tensor, memory-mapped."""
    # The library validates the header. Its NumPy slices do not cover bfloat16, so we map the bytes.
    with import_extra("safetensors", "safetensors").safe_open(path, "numpy") as file:
        names = file.keys()
        ranks = {key: len(file.get_slice(key).get_shape()) for key in names}
    name = choose(path, name, role, ranks)
    with path.open("rb") as raw:
        length = int.from_bytes(raw.read(8), "little")
        entry = json.loads(raw.read(length))[name]
    if entry["dtype"] not in _SAFETENSORS_TYPES:
        raise InputError(f"{path} holds {entry['dtype']}. Convert it to float32.")
    dtype, offset = _SAFETENSORS_TYPES[entry["dtype"]], 8 + length + entry["data_offsets"][0]
    return from_array(map_file(path, dtype, tuple(entry["shape"]), offset))


def open_hdf5(path: Path, name: str | None, role: str) -> Matrix:
    """One dataset; in an ann-benchmarks file, the one for `role`."""
    h5py = import_extra("h5py", "hdf5")
    file, ranks = h5py.File(path, "r"), {}

    def note(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            ranks[key] = item.ndim

    file.visititems(note)
    data = file[choose(path, name and name.lstrip("/"), role, ranks)]
    distance = file.attrs.get("distance", "")
    distance = distance.decode() if isinstance(distance, bytes) else str(distance)
    metric = _HDF5_METRICS.get(distance.lower(), distance or None)
    claimed, stored = math.prod(data.shape) * data.dtype.itemsize, data.id.get_storage_size()
    is_too_much = claimed > _MAX_HDF5_RATIO * min(stored, path.stat().st_size)
    if data.external or (is_too_much and not data.is_virtual):
        raise InputError(f"{path} claims shape {data.shape}, but does not hold that much data.")
    offset = data.id.get_offset()  # None unless the values are contiguous
    if offset is not None and data.dtype.kind in "iuf":
        return from_array(map_file(path, data.dtype, data.shape, offset), metric=metric)
    if data.ndim == 1:
        return from_array(data[:], metric=metric)
    return Matrix(data.shape, data.dtype, lambda start, stop: data[start:stop], metric=metric)


def open_parquet(path: Path, name: str | None, role: str) -> Matrix:
    """A column of lists, read a row group at a time."""
    types = import_extra("pyarrow", "parquet").types
    file = import_extra("pyarrow.parquet", "parquet").ParquetFile(path)
    tests = (types.is_list, types.is_large_list, types.is_fixed_size_list)
    lists = {f.name: f.type for f in file.schema_arrow if any(test(f.type) for test in tests)}
    numeric = {
        key: 2
        for key, kind in lists.items()
        if types.is_floating(kind.value_type) or types.is_integer(kind.value_type)
    }
    column = choose(path, name, role, numeric)
    sizes = [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
    starts = np.cumsum([0, *sizes])
    if not starts[-1]:
        raise InputError(f"{path} is empty: it has 0 vectors, and at least 1 is needed.")
    first = next(file.iter_batches(1, columns=[column])).column(0)
    if first.null_count:
        raise InputError(f"{path} has a null in row 0. Remove or repair that row.")
    dim, dtype = len(first[0]), np.asarray(first.flatten()[:0]).dtype
    lock = threading.Lock()

    @functools.lru_cache(2)
    def group(number: int) -> np.ndarray:
        rows, done = np.empty((sizes[number], dim), dtype), 0
        for batch in file.iter_batches(_PARQUET_BATCH_ROWS, [number], [column]):
            first_row = starts[number] + done
            rows[done : done + len(batch)] = _to_rows(path, batch.column(0), dim, first_row)
            done += len(batch)
        if done != len(rows):
            raise ValueError(f"row group {number} holds {done} of its {len(rows)} rows")
        return rows

    def read(start: int, stop: int) -> np.ndarray:
        numbers = range(np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, stop))
        with lock:
            blocks = [group(g)[max(0, start - starts[g]) : stop - starts[g]] for g in numbers]
        return np.concatenate(blocks)

    return Matrix((int(starts[-1]), dim), dtype, read)


def _to_rows(path: Path, lists: Any, dim: int, first_row: int) -> np.ndarray:
    def refuse(is_wrong: Any, fault: str) -> None:
        if is_wrong.any():
            row = first_row + is_wrong.argmax()
            raise InputError(f"{path} has {fault} in row {row}. Remove or repair that row.")

    refuse(np.asarray(lists.is_null()), "a null")
    refuse(np.asarray(lists.value_lengths()) != dim, f"a list whose length is not {dim}")
    values = lists.flatten()
    if values.null_count:
        refuse(np.asarray(values.is_null()).reshape(-1, dim).any(axis=1), "a null")
    return np.asarray(values).reshape(len(lists), dim)
