"""An index as one file: an uncompressed zip of .npy arrays, and `index.json`.

The zip's own checksums notice damage. Each array begins on a 64-byte boundary, so that it can be
memory-mapped.
"""

import dataclasses
import mmap as mmap_lib
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import faiss
import jax
import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.errors import Damaged, reading
from qinco2_jax.search.score.additive import AdditiveDecoder
from qinco2_jax.search.score.columns import Columns, Formula
from qinco2_jax.search.score.decoders import Decoders, own_additive, own_centroids
from qinco2_jax.search.score.metric import metric_for
from qinco2_jax.search.score.pairwise import PairwiseDecoder
from qinco2_jax.search.score.projector import float16_exponent
from qinco2_jax.search.score.ranking import Calibration
from qinco2_jax.search.score.shallow import ShallowDecoder
from qinco2_jax.search.store.coarse import Coarse
from qinco2_jax.search.store.lists import (
    HEAD_CODES,
    Lists,
    Segment,
    id_dtype,
    merged_column,
    offsets_of,
)
from qinco2_jax.search.store.settings import Settings
from qinco2_jax.search.store.tables import NO_LEVELS, Tables
from qinco2_jax.storage import places
from qinco2_jax.storage.foreign.formats import npy
from qinco2_jax.storage.own import manifest, models
from qinco2_jax.storage.own.trees import leaf_name

_RECORD = "index.json"
_PAIRWISE_ARRAYS = ("pairs", "cell_rows", "table", "scale", "errors")
_SHALLOW_ARRAYS = ("tables", "inputs", "outputs")
_LIST_ARRAYS = ("ids", "entries", "tails")
_MAPPED = (*_LIST_ARRAYS, "pairwise:table")
_VERSION_1_ARRAYS = ("coarse", "centroid_codes")  # of those that may be absent
_ALIGNMENT = 64
_PADDING_FIELD = 0xD935  # the extra field with which Android's zipalign pads
_ZIP64_FIELD_BYTES = 20


class Mapped(NamedTuple):
    """An array that was mapped without being verified, with the checksums before and after it."""

    label: str
    values: np.ndarray
    before: int
    after: int

    def verify(self) -> None:
        """Reads it all, and refuses it if it is damaged."""
        self.advise(mmap_lib.MADV_SEQUENTIAL)
        checksum = zlib.crc32(self.values.data, self.before)
        self.advise(mmap_lib.MADV_NORMAL)
        if checksum != self.after:
            raise Damaged(f"{self.label} is damaged, so it was not copied. Restore it from a copy.")

    def advise(self, advice: int) -> None:
        """Tells the system how the array will be read."""
        mapping: Any = self.values.base
        mapping.base.madvise(advice)


def write(file: IO[bytes], tables: Tables, lists: Lists, settings: Settings) -> None:
    """Writes an index as one segment, without ever holding that in memory."""
    arrays, exponents = table_arrays(tables), {}
    for name, values in arrays.items():
        if name.startswith(("model:", "shallow:", "additive", "list_offsets", "centroids")):
            arrays[name], exponents[name] = _packed(np.asarray(values, np.float32))
    arrays["offsets"] = offsets_of(np.sum([segment.sizes for segment in lists.segments], axis=0))
    if tables.decoders.coarse.has_graph:
        arrays["graph"] = tables.decoders.coarse.graph()
    calibration = tables.columns.formula.calibration
    record = {
        "model": models.describe(tables.model),
        "metric": tables.metric.name,
        "calibration": calibration and dataclasses.asdict(calibration),
        "size": len(lists),
        "num_lists": tables.num_lists,
        "next_id": lists.next_id,
        "settings": dataclasses.asdict(settings),
        "usual_error": tables.usual_error,
        "effort": tables.effort,
        "exponents": exponents,
        "arrays": [*arrays, *_LIST_ARRAYS],
    }
    with zipfile.ZipFile(file, "w") as archive:

        def add(name: str, shape: tuple[int, ...], dtype: Any, parts: Iterable[np.ndarray]) -> None:
            with archive.open(_aligned(f"{name}.npy", file), "w", force_zip64=True) as member:
                npy.write_header(member, shape, np.dtype(dtype))
                for part in parts:
                    member.write(np.ascontiguousarray(part, dtype).ravel().view(np.uint8).data)

        archive.writestr(zipfile.ZipInfo(_RECORD), manifest.dumps("index", record))
        for name, array in arrays.items():
            add(name, array.shape, array.dtype, [array])
        for name in _LIST_ARRAYS:
            like = getattr(lists.segments[0], name)
            dtype = id_dtype(lists.next_id - 1) if name == "ids" else like.dtype
            add(name, (len(lists), *like.shape[1:]), dtype, merged_column(lists.segments, name))


def table_arrays(tables: Tables) -> dict[str, np.ndarray]:
    """The arrays of the tables, by their names in a file. None follows from the others."""
    decoders, config = tables.decoders, tables.model.config
    arrays = {f"model:{leaf_name(p)}": leaf for p, leaf in jax.tree.leaves_with_path(tables.model)}
    arrays |= {
        "centroids": None if config.num_lists else decoders.coarse.centroids,
        "additive": decoders.additive.codebooks if config.has_network else None,
        "list_offsets": decoders.list_offsets,
        "scales": tables.columns.scales,
        "norms": tables.columns.norms,
        "centroid_codes": decoders.centroid_codes,
    }
    for kind, names in {"pairwise": _PAIRWISE_ARRAYS, "shallow": _SHALLOW_ARRAYS}.items():
        arrays |= {f"{kind}:{name}": getattr(getattr(decoders, kind), name, None) for name in names}
    return {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def is_index(path: Path) -> bool:
    """Whether a file begins as an index does."""
    if not places.exists(path) or places.is_folder(path):
        return False
    with reading(path, "index"), path.open("rb") as file:
        return file.read(30 + len(_RECORD))[30:] == _RECORD.encode()


def read(path: Path, mmap: bool) -> tuple[tuple[Tables, Lists, Settings], list[Mapped]]:
    """Reads an index. With `mmap`, the large arrays are neither read nor verified, but listed."""
    if places.exists(path) and not is_index(path):
        raise Damaged(f"{path} is not a qinco2-jax index, or is damaged.")
    with reading(path, "index"), zipfile.ZipFile(path) as archive:
        with archive.open(_RECORD) as file:
            record = manifest.loads(file.read(2**20), "index", path)
        names, mapped = record.get("arrays", _VERSION_1_ARRAYS), []

        def array(name: str) -> np.ndarray:
            values = npy.read_member(path, archive, name, mmap and name in _MAPPED)
            if isinstance(values.base, np.memmap):
                with archive.open(member := archive.getinfo(f"{name}.npy")) as file:
                    header = file.read(member.file_size - values.nbytes)
                mapped.append(Mapped(f"{name} in {path}", values, zlib.crc32(header), member.CRC))
                # Otherwise the system reads megabytes around each scattered row.
                mapped[-1].advise(mmap_lib.MADV_RANDOM)
            if name in record.get("exponents", {}):
                return np.ldexp(values.astype(np.float32, copy=False), record["exponents"][name])
            return values

        like = models.described(record["model"], path)
        model = jax.tree.map_with_path(lambda p, _: array(f"model:{leaf_name(p)}"), like)
        metric, calibration = metric_for(record["metric"], model), record.get("calibration")
        formula = Formula(metric, calibration and Calibration(**calibration))
        scales = array("scales") if "scales" in names else NO_LEVELS
        tables = Tables(
            _read_decoders(model, metric.is_product, names, array),
            Columns(formula, scales, np.atleast_2d(array("norms"))),
            record.get("usual_error", 0.0),
            record.get("effort"),
        )
        tails: Any = array("tails") if "tails" in names else None
        segment = Segment(array("offsets"), array("ids"), array("entries"), tails)
        _check_shapes(tables, segment)
        return (
            tables,
            Lists((segment,), record["next_id"]),
            Settings(**record["settings"]),
        ), mapped


def _read_decoders(
    model: Model, is_product: bool, names: Any, array: Callable[[str], np.ndarray]
) -> Decoders:
    if "coarse" in names:
        coarse = Coarse(faiss.deserialize_index(array("coarse")))
    else:
        centroids = array("centroids") if "centroids" in names else own_centroids(model)
        if "graph" in names:
            coarse = Coarse.from_graph(centroids, array("graph"))
        else:
            coarse = Coarse.build(centroids, is_product)
    additive = (
        AdditiveDecoder(array("additive")) if model.config.has_network else own_additive(model)
    )
    others: dict[str, Any] = {n: array(n) for n in ("list_offsets", "centroid_codes") if n in names}
    if "centroid_codes" in names:
        others["pairwise"] = PairwiseDecoder(
            additive,
            **{name: array(f"pairwise:{name}") for name in _PAIRWISE_ARRAYS},
            num_columns=len(additive.codebooks) + others["centroid_codes"].shape[1],
        )
    if "shallow:tables" in names:
        others["shallow"] = ShallowDecoder(*(array(f"shallow:{name}") for name in _SHALLOW_ARRAYS))
    return Decoders(jax.device_put(model), coarse, additive, **others)


def _check_shapes(tables: Tables, segment: Segment) -> None:
    """The scan trusts these, and a mapped array's header has no checksum."""
    offsets, ids, tail = segment.offsets, segment.ids, segment.tails.shape[-1]
    is_whole = tail in (0, tables.model.config.num_steps - HEAD_CODES)
    for array, width in ((segment.entries, tables.entry_width - tail), (segment.tails, tail)):
        is_whole &= array.shape == (len(ids), width) and array.dtype == tables.entry_dtype
        is_whole &= array.flags.c_contiguous
    is_whole &= ids.ndim == 1 and ids.dtype in (np.uint32, np.int64) and offsets.dtype == np.int64
    is_whole &= tables.decoders.bases.shape == tables.decoders.coarse.centroids.shape
    is_whole &= len(offsets) == tables.num_lists + 1 and offsets[0] == 0
    if not is_whole or offsets[-1] != len(ids) or np.diff(offsets).min() < 0:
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
