"""Safetensors and HDF5, each through its own library."""

import json
import math
import tempfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage.buckets import is_url
from qinco2_jax.storage.foreign.formats.matrix import Matrix, choose, from_array, map_file, openable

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
_MAX_SAFETENSORS_HEADER = 10**8  # the format's
_MAX_HDF5_RATIO = 1100  # the most that deflate can compress


def open_safetensors(path: Path, name: str | None, role: str) -> Matrix:
    """One tensor, memory-mapped."""
    size = path.stat().st_size
    with path.open("rb") as raw:
        start = raw.read(8)
        length = int.from_bytes(start, "little")
        header = raw.read(min(length, size, _MAX_SAFETENSORS_HEADER))
    # The library validates the header. Its NumPy slices do not cover bfloat16, so we map the bytes.
    with tempfile.NamedTemporaryFile() if is_url(path) else path.open("rb") as local:
        if is_url(path):  # it takes only a local file, but a hollow one will do
            local.write(start + header)
            local.truncate(size)
            local.flush()
        with import_extra("safetensors", "safetensors").safe_open(local.name, "numpy") as file:
            names = file.keys()
            ranks = {key: len(file.get_slice(key).get_shape()) for key in names}
    entry = json.loads(header)[choose(path, name, role, ranks)]
    if entry["dtype"] not in _SAFETENSORS_TYPES:
        raise InputError(f"{path} holds {entry['dtype']}. Convert it to float32.")
    dtype, offset = _SAFETENSORS_TYPES[entry["dtype"]], 8 + length + entry["data_offsets"][0]
    return from_array(map_file(path, dtype, tuple(entry["shape"]), offset))


def open_hdf5(path: Path, name: str | None, role: str) -> Matrix:
    """One dataset; in an ann-benchmarks file, the one for `role`."""
    h5py = import_extra("h5py", "hdf5")
    file, ranks = h5py.File(openable(path), "r"), {}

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
    # h5py reports a type such as bfloat16 as the nearest NumPy type, and converts as it reads.
    is_native = data.dtype.kind in "iuf" and data.id.get_type() == h5py.h5t.py_create(data.dtype)
    if offset is not None and is_native:
        return from_array(map_file(path, data.dtype, data.shape, offset), metric=metric)
    if data.ndim == 1:
        return from_array(data[:], metric=metric)
    return Matrix(data.shape, data.dtype, lambda start, stop: data[start:stop], metric=metric)
