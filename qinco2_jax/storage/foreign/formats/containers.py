"""Files of named arrays: safetensors, HDF5, and those of `torch.save`."""

import json
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage import places
from qinco2_jax.storage.buckets import is_url
from qinco2_jax.storage.foreign.formats.matrix import Matrix, choose, from_array, map_file, squeezed
from qinco2_jax.storage.foreign.formats.npy import MAX_DEFLATE_RATIO

_SAFETENSORS_TYPES: dict[str, Any] = {
    "BF16": "bfloat16",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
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


def open_safetensors(path: Path, name: str | None, role: str) -> Matrix:
    """One tensor, memory-mapped."""
    import ml_dtypes  # noqa: F401  (it gives NumPy the names of the narrow types)
    import safetensors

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
        with safetensors.safe_open(local.name, "numpy") as file:
            names = file.keys()
            shapes = {key: file.get_slice(key).get_shape() for key in names}
    entry = json.loads(header)[name := choose(path, name, role, shapes)]
    if entry["dtype"] not in _SAFETENSORS_TYPES:
        raise InputError(f"{path} holds {entry['dtype']}. Convert it to float32.")
    dtype, offset = _SAFETENSORS_TYPES[entry["dtype"]], 8 + length + entry["data_offsets"][0]
    return from_array(map_file(path, dtype, entry["shape"], offset), array=name)


def open_hdf5(path: Path, name: str | None, role: str) -> Matrix:
    """One dataset; in an ann-benchmarks file, the one for `role`."""
    h5py = import_extra("h5py", "hdf5")
    file, shapes = h5py.File(path.open("rb") if is_url(path) else path, "r"), {}

    def note(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            shapes[key] = item.shape or ()

    file.visititems(note)
    data = file[name := choose(path, name and name.lstrip("/"), role, shapes)]
    distance = file.attrs.get("distance", "")
    distance = distance.decode() if isinstance(distance, bytes) else str(distance)
    metric = _HDF5_METRICS.get(distance.lower(), distance or None)
    claimed, stored = math.prod(data.shape) * data.dtype.itemsize, data.id.get_storage_size()
    is_too_much = claimed > MAX_DEFLATE_RATIO * min(stored, path.stat().st_size)
    if data.external or (is_too_much and not data.is_virtual) or _has_holes(path, data):
        raise InputError(
            f"{path} claims shape {data.shape}, but a part was never written, or is in a file "
            "that cannot be reached. Write it again, as one file."
        )
    offset = data.id.get_offset()  # None unless the values are contiguous
    # h5py reports a type such as bfloat16 as the nearest NumPy type, and converts as it reads.
    is_native = data.dtype.kind in "iuf" and data.id.get_type() == h5py.h5t.py_create(data.dtype)
    shape = squeezed(data.shape)
    if offset is not None and is_native:
        return from_array(map_file(path, data.dtype, shape, offset), metric=metric, array=name)
    if len(shape) == 1:
        return from_array(data[:], metric=metric, array=name)
    before = (0,) * data.shape.index(shape[0])  # the axes of length 1 before that of the rows

    def read(start: int, stop: int) -> np.ndarray:
        return data[(*before, slice(start, stop))].reshape(-1, *shape[1:])

    return Matrix(shape, data.dtype, read, metric=metric, array=name)


def _has_holes(path: Path, data: Any) -> bool:
    """HDF5 gives zeros for a chunk that was never written, and for a source that is missing."""
    if data.is_virtual:
        sources = {source.file_name for source in data.virtual_sources()} - {"."}
        return any(is_url(path) or not places.exists(path.parent / name) for name in sources)
    counts = (math.ceil(a / b) for a, b in zip(data.shape, data.chunks or (), strict=False))
    return bool(data.chunks) and data.id.get_num_chunks() < math.prod(counts)


def open_torch(path: Path, name: str | None, role: str) -> Matrix:
    """A saved tensor, a list of them that holds one vector each, or either in a dictionary."""
    from qinco2_jax.storage.foreign.torch_zip import read_torch_file  # which needs more than NumPy

    root = read_torch_file(path, mmap=not is_url(path))
    items = root.items() if isinstance(root, dict) else [("tensor", root)]
    found = {str(key): value for key, value in items if _holds_tensors(value)}
    value = found[name := choose(path, name, role, {key: _shape(v) for key, v in found.items()})]
    if not isinstance(value, np.ndarray):
        if len({tensor.shape for tensor in value}) > 1:
            raise InputError(f"{path} holds tensors of several shapes. Join them with torch.cat.")
        if len(value) * value[0].nbytes > MAX_DEFLATE_RATIO * path.stat().st_size:
            raise InputError(f"{path} claims far more data than it holds.")
        value = np.stack(value)
    return from_array(value, array=name)


def _holds_tensors(value: Any) -> bool:
    tensors = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(tensor, np.ndarray) for tensor in tensors)


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, np.ndarray) else (len(value), *value[0].shape)
