"""A model as one safetensors file, which needs no Orbax.

Each weight is a float32 tensor, under the name that it has in a checkpoint. The file's metadata
holds our record, whose checksum covers the config and a checksum of the weights.
"""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import manifest

SUFFIX, KIND = ".safetensors", "model file"

_KEY = "qinco2-jax model"  # of the record, in the metadata


def write(path: Path, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Stores float32 arrays with `content`."""
    # The library writes an array's memory as it lies, whatever its strides.
    tensors = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    record = manifest.dumps(KIND, content | {"weights": _checksum(tensors)})
    data = safetensors.numpy.save(tensors, {_KEY: record.decode()})
    with atomic.open_atomic(path) as file:
        file.write(data)
        file.flush()
        if manifest.file_checksum(Path(file.name)) != zlib.crc32(data):
            raise InputError(
                f"What was written for {path} does not read back, so nothing was replaced. "
                "Choose another folder or file system."
            )


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record and the arrays of a local file."""
    with reading(path, f"qinco2-jax {KIND}"), safetensors.safe_open(path, "numpy") as file:
        record = manifest.loads(file.metadata()[_KEY].encode(), KIND, path)
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if _checksum(tensors) != record["weights"]:
            raise ValueError("wrong checksum of the weights")
        return record, tensors


def _checksum(tensors: dict[str, np.ndarray]) -> int:
    """The CRC-32 of every tensor's bytes, in the order of their names."""
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].data, checksum)
    return checksum
