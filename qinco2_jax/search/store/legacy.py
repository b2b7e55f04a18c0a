"""All that is known of older files and pickles, which become today's objects as they load."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from qinco2_jax.decoders.additive import AdditiveDecoder
from qinco2_jax.decoders.pairwise import PairwiseDecoder
from qinco2_jax.host.weights import Weights
from qinco2_jax.search.native.library import Form
from qinco2_jax.search.score import coarse
from qinco2_jax.search.score.columns import NO_LEVELS, Columns, Formula
from qinco2_jax.search.score.decoders import Decoders
from qinco2_jax.search.score.metric import Metric, metric_for
from qinco2_jax.search.store import lists, tables
from qinco2_jax.search.store.filters import Filter
from qinco2_jax.search.store.layout import Layout
from qinco2_jax.search.store.settings import USUAL_K, Knobs, Settings

Reader = Callable[[str], np.ndarray]


def upgraded_record(record: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """A file's record, with what earlier versions left out. `names` are the file's arrays."""
    defaults: dict[str, Any] = {"calibration": None, "effort": None, "usual_error": 0.0}
    defaults |= {"exponents": {}, "refine_bits": 0, "rounds_centroids": False, "arrays": names}
    # This share of the usual error is about what builds measure on text and on SIFT.
    has_handicap = record.get("calibration") and record["metric"] != "ip"
    defaults["handicap"] = 0.3 * record.get("usual_error", 0.0) if has_handicap else 0.0
    is_flat = "measured" not in record["settings"]
    return defaults | record | ({"settings": _layered(record["settings"])} if is_flat else {})


def _layered(flat: dict[str, Any]) -> dict[str, Any]:
    """Before version 5 the settings had one layer, which `tune` overwrote.

    All its values now count as measured, and the tuned layer only says what they were tuned for.
    """
    knobs = {"exact_shortlist": 16 * USUAL_K} | {n: flat[n] for n in Knobs._fields if n in flat}
    measured = {"size": flat.get("suited_size", 0), "margin": flat.get("margin")}
    measured["pruned_up_to"] = flat.get("pruned_up_to", 0)
    tuned = {"k": flat.get("tuned_k", 0), "is_exact": flat.get("is_tuned_exact", False)}
    tuned |= {"shortlist_k": flat.get("suited_k", USUAL_K), "exact_k": flat.get("exact_k", USUAL_K)}
    return {"measured": measured | {"knobs": knobs}, "tuned": tuned | {"knobs": {}}, "chosen": {}}


def columns_before_version_4(
    metric: Metric, calibration: Any, names: Any, array: Reader
) -> Columns:
    """Returns the columns of a file before version 4, whose formula must be inferred."""
    scales = array("scales") if "scales" in names else NO_LEVELS
    return _columns(Formula.of(metric, calibration), scales, np.atleast_2d(array("norms")))


def coarse_of_version_1(stored: np.ndarray) -> coarse.Coarse:
    """Reads the centroids of a version 1 file, which stores them as a whole Faiss index."""
    import faiss

    return coarse.Coarse.of_faiss(faiss.deserialize_index(stored))


def layout_of_file(layout: Layout, names: Any, array: Reader) -> Layout:
    """Returns a file's layout. Before version 3 there were no `tails`, and saving adds none."""
    has_tails = "tails" in names and array("tails").shape[-1]
    return layout if has_tails else dataclasses.replace(layout, num_tail=0)


def _columns(formula: Formula, scales: np.ndarray, norms: np.ndarray) -> Columns:
    """Before version 3, every metric stored the norm for L2, and the cosine was scanned by it."""
    if formula.form == Form.COSINE and not len(scales):
        formula = dataclasses.replace(formula, form=Form.DISTANCE, spread_weight=0.0)
    return Columns(formula, scales, norms if formula.has_norms else np.zeros_like(norms))


def _become(old: Any, new: Any) -> None:
    """Turns `old` into `new` in place, because pickle has already handed `old` out."""
    vars(old).update(vars(new))
    old.__class__ = type(new)


class _PickledTables:
    """In a pickle of version 2, the decoders and the columns lie side by side."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = {field.name for field in dataclasses.fields(Decoders)} & state.keys()
        decoders = Decoders(Weights.of(state["model"]), **{name: state[name] for name in names})
        formula = Formula.of(metric_for(state["metric"], decoders.weights), None)
        columns = _columns(formula, NO_LEVELS, np.atleast_2d(state["norms"]))
        _become(self, tables.Tables(decoders, columns, usual_error=state.get("usual_error", 0.0)))


class _PickledSegment:
    """A segment of version 2 has three arrays, and no removed rows."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        planes = {name: np.require(state[name], None, ("C", "A")) for name in ("ids", "entries")}
        layout = Layout(planes["entries"].shape[1], planes["entries"].dtype)
        _become(self, lists.Segment.of(layout, state["offsets"], planes))


class _PickledLists:
    """Loads the `Lists` of version 2, which store no layout. Their first segment supplies it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        first = (segments := state["segments"])[0]
        _become(self, lists.Lists(first.layout, len(first.offsets) - 1, segments, state["next_id"]))


class _PickledSettings:
    """Loads the `Settings` of version 2, which have one layer instead of three."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, Settings.from_record(_layered(state)))


class _PickledSelection(tuple):
    """The lists of version 2 hold this cache of a filter's rows, which is no longer needed."""

    def __new__(cls, *_: Any) -> "_PickledSelection":
        return super().__new__(cls)


# What loads each class that a pickle of version 2 names. `qinco2_jax/moved.py` leads here.
PICKLED = {
    "AdditiveDecoder": AdditiveDecoder,
    "Coarse": coarse.Coarse.of_faiss,
    "Filter": Filter,
    "Lists": _PickledLists,
    "PairwiseDecoder": PairwiseDecoder,
    "Segment": _PickledSegment,
    "Selection": _PickledSelection,
    "Settings": _PickledSettings,
    "Tables": _PickledTables,
}
