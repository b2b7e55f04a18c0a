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
from qinco2_jax.search.tables import Tables, entry_dtype, float16_exponent, own_centroids
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.formats import npy
from qinco2_jax.storage.own import manifest, models
from qinco2_jax.storage.own.trees import leaf_name

_RECORD = "index.json"
_PAIRWISE_ARRAYS = ("pairs", "cell_rows", "table", "scale", "errors")
_MAPPED = ("ids", "entries", "pairwise:table")
_VERSION_1_ARRAYS = ("coarse", "centroid_codes")  # of those that may be absent
_ALIGNMENT = 64
_PADDING_FIELD = 0xD935  # the extra field with which Android's zipalign pads
_ZIP64_FIELD_BYTES = 20


def write(path: atomic.PathLike, tables: Tables, lists: Lists, settings: Settings) -> None:
    """Writes an index atomically."""
    segment, coarse = merge(lists.segments), tables.coarse
    floats = {f"model:{leaf_name(p)}": leaf for p, leaf in jax.tree.leaves_with_path(tables.model)}
    floats["additive"] = tables.additive.codebooks
    if tables.list_offsets is not None:
        floats["list_offsets"] = tables.list_offsets
    if not tables.model.config.num_lists:  # or else the model has them
        floats["centroids"] = coarse.centroids
    arrays: dict[str, Any] = {"norms": tables.norms} | vars(segment)
    exponents = {}
    for name, values in floats.items():
        arrays[name], exponents[name] = _packed(np.asarray(values, np.float32))
    if lists.next_id <= 2**32:
        arrays["ids"] = segment.ids.astype(np.uint32, copy=False)
    if coarse.has_graph:
        arrays["graph"] = coarse.graph()
    if tables.pairwise is not None:
        arrays |= {f"pairwise:{name}": getattr(tables.pairwise, name) for name in _PAIRWISE_ARRAYS}
        arrays["centroid_codes"] = tables.centroid_codes
    record = {
        "model": models.describe(tables.model),
        "metric": tables.metric,
        "size": len(segment),
        "num_lists": len(coarse),
        "next_id": lists.next_id,
        "settings": dataclasses.asdict(settings),
        "usual_error": tables.usual_error,
        "exponents": exponents,
        "arrays": list(arrays),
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
            if name in record.get("exponents", {}):
                return np.ldexp(values.astype(np.float32, copy=False), record["exponents"][name])
            return values

        names = record.get("arrays", _VERSION_1_ARRAYS)
        like = models.described(record["model"], path)
        model = jax.tree.map_with_path(lambda p, _: array(f"model:{leaf_name(p)}"), like)
        if "coarse" in names:
            coarse = Coarse(faiss.deserialize_index(array("coarse")))
        else:
            centroids = array("centroids") if "centroids" in names else own_centroids(model)
            if "graph" in names:
                coarse = Coarse.from_graph(centroids, array("graph"))
            else:
                coarse = Coarse.build(centroids, record["metric"] == "ip")
        additive, pairwise, centroid_codes = AdditiveDecoder(array("additive")), None, None
        if "centroid_codes" in names:
            centroid_codes = array("centroid_codes")
            pairwise = PairwiseDecoder(
                additive,
                **{name: array(f"pairwise:{name}") for name in _PAIRWISE_ARRAYS},
                num_columns=len(additive.codebooks) + centroid_codes.shape[1],
            )
        tables = Tables(
            model=jax.device_put(model),
            metric=record["metric"],
            coarse=coarse,
            additive=additive,
            norms=np.atleast_2d(array("norms")),
            list_offsets=array("list_offsets") if "list_offsets" in names else None,
            pairwise=pairwise,
            centroid_codes=centroid_codes,
            usual_error=record.get("usual_error", 0.0),
        )
        segment = Segment(array("offsets"), array("ids"), array("entries"))
        _check_shapes(tables, segment)
        return tables, Lists((segment,), record["next_id"]), Settings(**record["settings"])


def _check_shapes(tables: Tables, segment: Segment) -> None:
    """The scan trusts these, and a mapped array's header has no checksum."""
    is_whole = segment.entries.shape == (len(segment), tables.entry_width)
    is_whole &= segment.entries.dtype == entry_dtype(tables.model)
    is_whole &= tables.bases.shape == tables.coarse.centroids.shape
    is_whole &= len(segment.offsets) == len(tables.coarse) + 1 and segment.offsets[0] == 0
    if not is_whole or segment.offsets[-1] != len(segment) or np.diff(segment.offsets).min() < 0:
        raise ValueError("its lists do not match its tables")


def _packed(values: np.ndarray) -> tuple[np.ndarray, int]:
    """float16 values and a power of two, if those give `values` back exactly."""
    for exponent in (0, float16_exponent(values)):
        with np.errstate(over="ignore"):
            short = np.ldexp(values, -exponent).astype(np.float16)
        if np.array_equal(np.ldexp(short.astype(np.float32), exponent), values):
            return short, exponent
    return values, 0


def _aligned(name: str, file: IO[bytes]) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)
    padding = -(file.tell() + 30 + len(name) + 4 + _ZIP64_FIELD_BYTES) % _ALIGNMENT
    info.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
    return info
