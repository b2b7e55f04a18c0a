"""A reader for files of `torch.save` that needs no torch and runs nothing from the file."""

import collections
import io
import math
import pickle
import pickletools
import zipfile
from pathlib import Path
from typing import IO, Any

import ml_dtypes
import numpy as np

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage.foreign.formats import npy

_STORAGE_TYPES: dict[str, Any] = {
    "FloatStorage": np.float32,
    "DoubleStorage": np.float64,
    "HalfStorage": np.float16,
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
    "ShortStorage": np.int16,
    "CharStorage": np.int8,
    "ByteStorage": np.uint8,
    "BoolStorage": np.bool_,
}
_LEGACY_START = b"\x80\x02\x8a\x0a"  # a pickled magic number
_MAX_EXPANSION = 20  # torch compresses nothing, and zipping weights again gains little


def read_torch_file(path: Path, mmap: bool = False) -> Any:
    """The saved object, with NumPy arrays in place of tensors. Mapped ones are not verified."""
    with (
        reading(path, "PyTorch checkpoint"),
        path.open("rb") as file,
        _open_archive(path, file) as archive,
    ):
        if sum(m.file_size for m in archive.infolist()) > _MAX_EXPANSION * path.stat().st_size:
            raise InputError(f"{path} claims far more data than it holds.")
        names = [name for name in archive.namelist() if name.endswith("/data.pkl")]
        if len(names) != 1:
            raise InputError(f"{path} is not a PyTorch checkpoint: it has no data.pkl.")
        folder = names[0].removesuffix("data.pkl")
        return _Unpickler(path, archive, folder, file if mmap else None).load()


def _open_archive(path: Path, file: IO[bytes]) -> zipfile.ZipFile:
    if file.read(4) == _LEGACY_START:
        raise InputError(
            f"{path} is in the format of PyTorch before 1.6. Load it and save it again."
        )
    return npy.open_zip(path, file, "torch.save")


class _Unpickler(pickle.Unpickler):
    """Builds containers, numbers and tensors, and refuses every other name."""

    def __init__(
        self, path: Path, archive: zipfile.ZipFile, folder: str, file_to_map: IO[bytes] | None
    ) -> None:
        program = archive.read(f"{folder}data.pkl")
        # The unpickler allocates what an opcode claims before it reads. This pass does not.
        for opcode, argument, _ in pickletools.genops(program):
            if opcode.name.endswith("PUT") and (argument or 0) > len(program):
                raise ValueError("a memo index is out of range")
        super().__init__(io.BytesIO(program))
        self._path, self._archive, self._folder = path, archive, folder
        self._file = file_to_map
        self._mapped = None if file_to_map is None else np.memmap(file_to_map, np.uint8, "r")
        self._storages: dict[str, np.ndarray] = {}
        marker = f"{folder}byteorder"
        self._swap = marker in archive.namelist() and archive.read(marker) == b"big"

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            # A new function each time, because a pickle can set attributes on what it is given.
            return lambda *args: _tensor(*args[:4])
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if module == "torch" and name in _STORAGE_TYPES:
            return name
        raise InputError(
            f"{self._path} names {module}.{name}, but only tensors and plain values are loaded. "
            "It was refused, and nothing in it was run."
        )

    def persistent_load(self, pid: Any) -> np.ndarray:
        _, kind, key, _device, size = pid
        if key not in self._storages:
            data = self._bytes(self._archive.getinfo(f"{self._folder}data/{key}"))
            storage = np.frombuffer(data, _STORAGE_TYPES[kind], size)
            self._storages[key] = storage.byteswap() if self._swap else storage
        return self._storages[key]

    def _bytes(self, member: zipfile.ZipInfo) -> Any:
        if self._file is None or self._mapped is None or member.compress_type != zipfile.ZIP_STORED:
            return self._archive.read(member)
        start = npy.member_start(self._file, member)
        return self._mapped[start : start + member.file_size]


def _tensor(storage: np.ndarray, offset: int, shape: tuple, strides: tuple) -> np.ndarray:
    if math.prod(map(int, shape)) > storage.size:
        raise ValueError(f"a tensor of shape {shape} is larger than its storage")
    size = storage.itemsize
    # This constructor checks that the view stays inside the buffer.
    return np.ndarray(
        shape,
        storage.dtype,
        storage.view(np.uint8),
        int(offset) * size,
        [int(s) * size for s in strides],
    )
