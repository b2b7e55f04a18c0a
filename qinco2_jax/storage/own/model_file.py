"""A model as one safetensors file, which needs no Orbax.

Each weight is a float32 tensor, under the name that it has in a checkpoint. The file's metadata
holds our record, whose checksum covers the config and a checksum of the weights.
"""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import manifest
from qinco2_jax.storage.own.trees import by_name, leaf_name

SUFFIX = ".safetensors"

_KIND = "model file"
_KEY = "qinco2-jax model"  # of the record, in the metadata


def write(path: Path, content: dict[str, Any], tree: Any) -> None:
    """Stores a tree of float32 arrays with `content`, in a new or empty file or over a model."""
    # The library writes an array's memory as it lies, whatever its strides.
    tensors = {name: np.asarray(leaf, order="C") for name, leaf in by_name(tree).items()}
    record = manifest.dumps(_KIND, content | {"weights": _checksum(tensors)})
    data = safetensors.numpy.save(tensors, {_KEY: record.decode()})
    with atomic.open_atomic(path) as file:
        file.write(data)
        file.flush()
        if manifest.file_checksum(Path(file.name)) != zlib.crc32(data):
            raise InputError(
                f"What was written for {path} does not read back, so nothing was replaced. "
                "Choose another folder or file system."
            )


def read(path: Path, described: Callable[[dict[str, Any], Path], Any]) -> Any:
    """The tree in a local file. `described` gives its structure and shapes from the record."""
    with reading(path, f"qinco2-jax {_KIND}"):
        data = path.read_bytes()
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        record = manifest.loads(header["__metadata__"][_KEY].encode(), _KIND, path)
        tensors = safetensors.numpy.load(data)
        if _checksum(tensors) != record["weights"]:
            raise ValueError("wrong checksum of the weights")

        def stored(place: Any, like: jax.ShapeDtypeStruct) -> np.ndarray:
            leaf = tensors[name := leaf_name(place)]
            if (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
                raise ValueError(f"{name} is not {like.dtype} of shape {like.shape}")
            return leaf

        return jax.tree.map_with_path(stored, described(record, path))


def _checksum(tensors: dict[str, np.ndarray]) -> int:
    """The CRC-32 of every tensor's bytes, in the order of their names."""
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].data, checksum)
    return checksum
