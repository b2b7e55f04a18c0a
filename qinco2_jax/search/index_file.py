"""An index as one file: an uncompressed zip of .npy arrays, and `index.json`.

The zip's own checksums notice damage. Each array begins on a 64-byte boundary, so that it can be
memory-mapped.
"""

import dataclasses
import struct
import zipfile
from mmap import MADV_RANDOM
from pathlib import Path
from typing import IO, Any

import faiss
import jax
import numpy as np

from qinco2_jax.errors import InputError, reading
from qinco2_jax.search.additive import AdditiveDecoder
from qinco2_jax.search.coarse import Coarse
from qinco2_jax.search.lists import Lists, Segment, merge
from qinco2_jax.search.pairwise import PairwiseDecoder
from qinco2_jax.search.settings import Settings
from qinco2_jax.search.tables import Tables
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.formats import npy
from qinco2_jax.storage.own import manifest, models
from qinco2_jax.storage.own.trees import leaf_name

_RECORD = "index.json"
_PAIRWISE_ARRAYS = ("pairs", "cell_rows", "table", "scale", "errors")
_MAPPED = ("ids", "entries", "pairwise:table")
_ALIGNMENT = 64
_PADDING_FIELD = 0xD935  # the extra field with which Android's zipalign pads
_ZIP64_FIELD_BYTES = 20


def write(path: atomic.PathLike, tables: Tables, lists: Lists, settings: Settings) -> None:
    """Writes an index atomically."""
    segment, pairwise = merge(lists.segments), tables.pairwise
    record = {
        "model": models.describe(tables.model),
        "metric": tables.metric,
        "size": len(segment),
        "num_lists": len(tables.coarse),
        "next_id": lists.next_id,
        "settings": dataclasses.asdict(settings),
    }
    arrays = {
        **{f"model:{leaf_name(p)}": leaf for p, leaf in jax.tree.leaves_with_path(tables.model)},
        "coarse": faiss.serialize_index(tables.coarse.index),
        "centroid_codes": tables.centroid_codes,
        "norms": tables.norms,
        "additive": pairwise.additive.codebooks,
        **{f"pairwise:{name}": getattr(pairwise, name) for name in _PAIRWISE_ARRAYS},
        **vars(segment),
    }
    with atomic.open_atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_RECORD), manifest.dumps("index", record))
        for name, array in arrays.items():
            with archive.open(_aligned(f"{name}.npy", file), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def is_index(path: Path) -> bool:
    """Whether a file begins as an index does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(30 + len(_RECORD))[30:] == _RECORD.encode()


def read_record(path: Path) -> dict[str, Any]:
    """What an index says about itself."""
    if path.exists() and not is_index(path):
        raise InputError(f"{path} is not a qinco2-jax index, or is damaged.")
    with reading(path, "index"), zipfile.ZipFile(path) as archive, archive.open(_RECORD) as file:
        return manifest.loads(file.read(2**20), "index", path)


def read(path: Path, mmap: bool) -> tuple[Tables, Lists, Settings]:
    """Reads an index. With `mmap`, the large arrays are neither read nor verified."""
    record = read_record(path)
    with reading(path, "index"), zipfile.ZipFile(path) as archive:

        def array(name: str) -> np.ndarray:
            values = npy.read_member(path, archive, name, mmap and name in _MAPPED)
            if isinstance(values.base, np.memmap):
                # Otherwise the kernel reads megabytes around each scattered row.
                mapping: Any = values.base.base
                mapping.madvise(MADV_RANDOM)
            return values

        like = models.described(record["model"], path)
        model = jax.tree.map_with_path(lambda p, _: array(f"model:{leaf_name(p)}"), like)
        centroid_codes = array("centroid_codes")
        pairwise = PairwiseDecoder(
            AdditiveDecoder(array("additive")),
            **{name: array(f"pairwise:{name}") for name in _PAIRWISE_ARRAYS},
            num_columns=model.config.num_steps + centroid_codes.shape[1],
        )
        coarse = Coarse(faiss.deserialize_index(array("coarse")))
        model = jax.device_put(model)
        tables = Tables(model, record["metric"], coarse, centroid_codes, pairwise, array("norms"))
        segment = Segment(array("offsets"), array("ids"), array("entries"))
        return tables, Lists((segment,), record["next_id"]), Settings(**record["settings"])


def _aligned(name: str, file: IO[bytes]) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)
    padding = -(file.tell() + 30 + len(name) + 4 + _ZIP64_FIELD_BYTES) % _ALIGNMENT
    info.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
    return info
