"""An index as one file: an uncompressed zip of .npy arrays, and `index.json`.

The zip's own checksums notice damage. Each array begins on a 64-byte boundary, so that it can be
memory-mapped. The lists are the planes of one segment, and perhaps those of one of outliers.
"""

import dataclasses
import functools
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.decoders.additive import AdditiveDecoder
from qinco2_jax.decoders.pairwise import PairwiseDecoder
from qinco2_jax.decoders.shallow import ShallowDecoder
from qinco2_jax.errors import Damaged, InputError, reading
from qinco2_jax.host.weights import Weights
from qinco2_jax.search.native.library import Form
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.coarse import Coarse
from qinco2_jax.search.score.columns import Columns, Formula
from qinco2_jax.search.score.decoders import Decoders, own_additive, own_centroids
from qinco2_jax.search.score.metric import Metric, metric_for
from qinco2_jax.search.score.ranking import Calibration
from qinco2_jax.search.score.refinement import STEPS, Refinement
from qinco2_jax.search.store import legacy
from qinco2_jax.search.store.layout import plane_parts
from qinco2_jax.search.store.lists import Lists, Segment, merged_offsets, merged_rows
from qinco2_jax.search.store.settings import Settings
from qinco2_jax.search.store.tables import Tables
from qinco2_jax.storage import kinds, places
from qinco2_jax.storage.foreign.formats import npy
from qinco2_jax.storage.own import manifest
from qinco2_jax.storage.own.mapped import Archive

Parts = tuple[Tables, Lists, Settings]

_RECORD = "index.json"
_PAIRWISE = ("pairs", "cell_rows", "table", "scale", "errors")
_LIST_ARRAYS = ("list_offsets", "centroid_codes")
_SHALLOW = ("tables", "inputs", "outputs")
_SHORTENED = ("model:", "shallow:", "additive", "list_offsets", "centroids", "refinement_axes")
_PREFIXES = ("", "outliers:")  # of the arrays' names: for the usual rows, and for outliers


def write(file: IO[bytes], tables: Tables, lists: Lists, settings: Settings) -> None:
    """Writes an index, without ever holding a copy of its lists in memory."""
    arrays, exponents, weights = table_arrays(tables), {}, tables.decoders.weights
    for name, values in arrays.items():
        if name.startswith(_SHORTENED):
            arrays[name], exponents[name] = floats.packed(np.asarray(values, np.float32))
    if tables.decoders.coarse.graph:
        arrays["graph"] = tables.decoders.coarse.stored_graph()
    members: dict[str, tuple[tuple[int, ...], np.dtype, Iterable[np.ndarray]]] = {}
    for prefix, (layout, segments) in zip(_PREFIXES, lists.by_layout().items(), strict=False):
        offsets = merged_offsets(segments, lists.num_lists)
        if offsets[-1] or not prefix:
            arrays[f"{prefix}offsets"] = offsets
            for name, form in layout.shapes(int(offsets[-1]), lists.next_id - 1).items():
                members[prefix + name] = *form, _merged_plane(segments, name)
    members = {name: (a.shape, a.dtype, [a]) for name, a in arrays.items()} | members
    formula = tables.columns.formula
    record = {
        "model": {
            "config": dataclasses.asdict(weights.config),
            "dim": weights.dim,
            "metric": weights.metric,
        }
        | _network_record(weights),
        "metric": formula.metric.name,
        "calibration": formula.calibration and dataclasses.asdict(formula.calibration),
        "scan": {
            "form": formula.form.name,
            "spread_weight": formula.spread_weight,
            "reach": formula.reach,
        },
        "refine_bits": tables.refinement.bits if tables.refinement else 0,
        "handicap": tables.refinement.handicap if tables.refinement else 0.0,
        "rounds_centroids": tables.rounds_centroids,
        "has_marks": any(len(segment.marked) for segment in lists.segments),
        "size": len(lists),
        "num_lists": tables.num_lists,
        "next_id": lists.next_id,
        "settings": settings.as_record(),
        "usual_error": tables.usual_error,
        "effort": tables.effort,
        "exponents": exponents,
        "arrays": list(members),
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_RECORD), manifest.dumps("index", record))
        for name, (shape, dtype, parts) in members.items():
            npy.write_member(archive, name, shape, dtype, parts)


def _merged_plane(segments: list[Segment], name: str) -> Iterable[np.ndarray]:
    return plane_parts(name, (planes[name] for planes in merged_rows(segments, [name])))


def _network_record(weights: Weights) -> dict[str, Any]:
    if weights.config.network is None:  # such an index may be saved without JAX
        return {}
    from qinco2_jax.codec.model import network_record

    return network_record(weights.config, weights.dim)


def table_arrays(tables: Tables) -> dict[str, np.ndarray]:
    """Returns the tables' arrays by their names in a file, except those that can be derived."""
    decoders, config = tables.decoders, tables.config
    arrays: dict[str, Any] = {f"model:{n}": a for n, a in decoders.weights.arrays().items()}
    arrays |= {
        "centroids": None if config.num_lists else decoders.coarse.centroids,
        "additive": decoders.additive.codebooks if config.has_network else None,
        "list_offsets": decoders.list_offsets,
        "scales": tables.columns.scales,
        "norms": tables.columns.norms,
        "centroid_codes": decoders.centroid_codes,
        "refinement_axes": tables.refinement and tables.refinement.axes,
    }
    for kind, names in {"pairwise": _PAIRWISE, "shallow": _SHALLOW}.items():
        arrays |= {f"{kind}:{name}": getattr(getattr(decoders, kind), name, None) for name in names}
    return {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def read(path: Path, mmap: bool) -> tuple[Parts, list[Archive]]:
    """Returns an index's parts, and its file if `mmap` left arrays there unread and unverified."""
    kinds.refuse_others(path, "index", "a qinco2-jax index")
    if places.is_folder(path):
        raise InputError(f"{path} is a folder, such as a model or a workdir. An index is one file.")
    if places.exists(path) and not kinds.kind_of(path):
        raise Damaged(f"{path} is not a qinco2-jax index, or is damaged.")
    with reading(path, "index"), path.open("rb") as file:
        reader = _Reader(archive := Archive(path, file), mmap)
        tables = reader.tables()
        parts = tables, reader.lists(tables), Settings.from_record(reader.record["settings"])
        return parts, [archive] if archive.mapped else []


class _Reader:
    def __init__(self, archive: Archive, mmap: bool) -> None:
        with archive.zip.open(_RECORD) as file:
            record = manifest.loads(file.read(2**20), "index", archive.path)
        self.record = legacy.upgraded_record(record, [n[:-4] for n in archive.zip.namelist()[1:]])
        self._archive = archive
        self._names = self.record["arrays"]
        self._large = functools.cache(archive.map if mmap else archive.read)

    def tables(self) -> Tables:
        record, described = self.record, self.record["model"]
        arrays = {name[6:]: self._array(name) for name in self._names if name.startswith("model:")}
        weights = Weights.from_arrays(
            ModelConfig(**described["config"]), described.get("metric"), arrays
        )
        if weights.config.network is not None:
            from qinco2_jax.codec.model import check_network

            check_network(weights.config, weights.dim, described, self._archive.path, arrays)
        metric, bits = metric_for(record["metric"], weights), record["refine_bits"]
        calibration = record["calibration"] and Calibration(**record["calibration"])
        if scan := record.get("scan"):
            form, reach = Form[scan["form"]], scan.get("reach")
            formula = Formula(metric, calibration, form, scan["spread_weight"], reach)
            columns = Columns(formula, self._array("scales"), self._array("norms"))
        else:
            columns = legacy.columns_before_version_4(metric, calibration, self._names, self._array)
        if bits not in (0, *STEPS) or (
            metric.common_length and not len(columns) and weights.config.network_steps != 0
        ):
            raise ValueError("its columns do not match its model")
        return Tables(
            self._decoders(weights, metric),
            columns,
            Refinement(bits, self._array("refinement_axes"), record["handicap"]) if bits else None,
            record["usual_error"],
            record["effort"],
            record["rounds_centroids"],
        )

    def lists(self, tables: Tables) -> Lists:
        empty = Lists(
            legacy.layout_of_file(tables.layout, self._names, self._large), tables.num_lists
        )
        segments = []
        for prefix, layout in zip(_PREFIXES, empty.layout.kinds, strict=False):
            if f"{prefix}offsets" in self._names or not prefix:
                offsets = self._array(f"{prefix}offsets").reshape(tables.num_lists + 1)
                planes = {name: self._large(prefix + name) for name in layout.shapes(0, 0)}
                has_marks = self.record.get("has_marks", False)
                segments.append(Segment.of(layout, offsets, planes, has_marks))
        return dataclasses.replace(empty, segments=tuple(segments), next_id=self.record["next_id"])

    def _decoders(self, weights: Weights, metric: Metric) -> Decoders:
        names, array = self._names, self._array
        if "coarse" in names:
            coarse = legacy.coarse_of_version_1(array("coarse"))
        else:
            centroids = array("centroids") if "centroids" in names else own_centroids(weights)
            if "graph" in names:
                coarse = Coarse.with_stored_graph(centroids, array("graph"))
            else:
                coarse = Coarse.build(centroids, metric.is_product)
        has_network = weights.config.has_network
        additive = AdditiveDecoder(array("additive")) if has_network else own_additive(weights)
        others: dict[str, Any] = {n: array(n) for n in _LIST_ARRAYS if n in names}
        if "centroid_codes" in names:
            pairs = [(self._large if n == "table" else array)(f"pairwise:{n}") for n in _PAIRWISE]
            width = len(additive.codebooks) + others["centroid_codes"].shape[1]
            others["pairwise"] = PairwiseDecoder(additive, *pairs, width)  # type: ignore[call-arg, arg-type]
        if "shallow:tables" in names:
            others["shallow"] = ShallowDecoder(*(array(f"shallow:{n}") for n in _SHALLOW))
        return Decoders(weights, coarse, additive, **others)

    def _array(self, name: str) -> np.ndarray:
        values = self._archive.read(name)
        exponent = self.record["exponents"].get(name)
        return values if exponent is None else floats.unpacked(values, exponent)
