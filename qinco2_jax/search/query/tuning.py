"""The Pareto front of speed and recall over a search's settings.

There are thousands of settings, and most are slow for nothing. So the tuner walks along the front:
it takes the fastest point that no other beats, and tries each of its knobs one value wider.
"""

import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.search.query.measurer import Measurer
from qinco2_jax.search.query.routes import SHORTLISTS, By, offered
from qinco2_jax.search.store.settings import Knobs, Settings

Space = dict[str, list[Any]]  # each knob's values, from the narrowest to the widest
Key = tuple[int, ...]  # a position in each knob's values

_MAX_TRIALS = 200
_STARTS = 6  # starting points, from narrow to wide, so that no plateau ends the walk
_LEAST_PROBES = 8
_STEADY_SECONDS = 0.05
_MIN_PLAUSIBLE_RECALL = 0.05  # R@100; the paper's hardest data set has 0.24


@dataclasses.dataclass(frozen=True)
class OperatingPoint:
    """Settings for `Index.search`, with what they gave.

    Attributes:
        recall: The share of the true neighbours that were among the k results.
        qps: Queries a second, in one batch.
        settings: Keyword arguments for `Index.search`.
    """

    recall: float
    qps: float
    settings: dict[str, Any]


def pareto_front(measurer: Measurer, k: int) -> list[OperatingPoint]:
    """The settings that no other beats in both speed and recall, fastest first."""
    space, usual = _space(measurer, k), measurer.view.settings.measured.knobs
    last = [len(values) - 1 for values in space.values()]

    def knobs_at(key: Key) -> Knobs:
        own = {name: values[at] for (name, values), at in zip(space.items(), key, strict=True)}
        own["patience"] = own["nprobe"] if usual.patience else None
        own["ef_search"] = own["ef_search"] * max(own["nprobe"], _LEAST_PROBES) or None
        if measurer.originals is None:
            own["aq_shortlist"] = max(own.get("aq_shortlist", k), own["pair_shortlist"])
        return Knobs(**own)

    found = measurer.search(100, knobs_at(tuple(last)))  # this also warms up
    if measurer.finds(found, 100)[:, 0].mean() < _MIN_PLAUSIBLE_RECALL:
        raise InputError(
            "The ground truth is for another database, other queries or another metric: "
            "hardly any query has its neighbour among the first 100 results."
        )
    return walk(last, lambda key, to_beat: _timed(measurer, knobs_at(key), k, to_beat))


def _space(measurer: Measurer, k: int) -> Space:
    """Returns the values to try for each knob. They lie around the measured settings."""
    view, is_exact = measurer.view, measurer.originals is not None
    tables, measured, size = view.tables, view.settings.measured, len(view.lists)
    usual = measured.knobs.grown(measured.size, size)
    length = measured.longest_pruned(size) // 2
    length = length or 2 * tables.config.num_steps // (1 + tables.layout.is_blocked)
    around = usual._replace(aq_shortlist=4 * length, pair_shortlist=length)
    settings = Settings(measured._replace(knobs=around, size=0))
    start: Any = settings.widened(size, k, is_finer=is_exact and not tables.refinement)
    probes, margin = 2 * max(start.nprobe, start.patience or 0, _LEAST_PROBES), usual.tail_margin
    probes *= 2 if is_exact or tables.refinement else 1
    space: Space = {
        "nprobe": _ladder(1, min(probes, tables.num_lists), 1.3),
        "ef_search": [1, 2, 4] if tables.decoders.coarse.graph else [0],  # for each list
        "tail_margin": [0.7 * margin, 0.85 * margin, margin] if margin else [margin],
    }
    ladders = {
        By.MIDDLE: _ladder(k, 2 * start.aq_shortlist, 2),
        By.MODEL: _ladder(max(k, 2), 2 * start.pair_shortlist, 1.5),
        By.REFINEMENT: _ladder(k, 4 * max(k, (usual.aq_shortlist or 0) // 2, 16), 1.4),
        By.ORIGINALS: _ladder(k, 2 * max(start.exact_shortlist, 32), 1.4),
    }
    routes = [(By.ORIGINALS,)] if is_exact else offered(tables)
    space |= {SHORTLISTS[by]: ladders[by] for by in By if any(by in r for r in routes)}
    if not is_exact and not all(By.MODEL in route for route in routes):
        space["pair_shortlist"] = [0, *space.get("pair_shortlist", [])]  # 0 skips the model
    return space


def _timed(measurer: Measurer, knobs: Knobs, k: int, to_beat: float) -> OperatingPoint | None:
    """Times a search with these knobs, or returns None if its recall is at most `to_beat`."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 5 and sum(seconds) < _STEADY_SECONDS):
        start = time.perf_counter()  # the first call may compile
        found = measurer.search(k, knobs)
        seconds.append(time.perf_counter() - start)
        recall = float(measurer.finds(found, k).mean())
        if recall <= to_beat:
            return None
    settings = dict.fromkeys(("ef_search", "patience", "tail_margin")) | knobs.given()
    return OperatingPoint(recall, len(measurer.queries) / min(seconds), settings)


def walk(
    last: list[int], measure: Callable[[Key, float], OperatingPoint | None]
) -> list[OperatingPoint]:
    """Returns the Pareto front of the keys up to `last`, fastest first.

    `measure` also gets the best recall of the narrower keys, and gives None if it finds no more.
    """
    points: dict[Key, OperatingPoint] = {}
    tried: set[Key] = set()
    waiting = [tuple(round(share * end) for end in last) for share in np.linspace(0, 1, _STARTS)]
    while waiting and len(tried) < _MAX_TRIALS:
        for key in dict.fromkeys(waiting):
            narrower = (p.recall for own, p in points.items() if np.less_equal(own, key).all())
            if point := measure(key, max(narrower, default=-1)):
                points[key] = point
        tried.update(waiting)
        untried = ([k for k in _wider(key, last) if k not in tried] for key in _front(points))
        waiting = next(filter(None, untried), [])
    return [points[key] for key in _front(points)]


def _wider(key: Key, last: list[int]) -> Iterable[Key]:
    return ((*key[:n], at + 1, *key[n + 1 :]) for n, at in enumerate(key) if at < last[n])


def _front(points: dict[Key, OperatingPoint]) -> list[Key]:
    front: list[Key] = []
    for key in sorted(points, key=lambda key: -points[key].qps):
        if not front or points[key].recall > points[front[-1]].recall:
            front.append(key)
    return front


def fastest(front: list[OperatingPoint], target_recall: float) -> OperatingPoint:
    """The fastest point that reaches the target."""
    for point in front:
        if point.recall >= target_recall:
            return point
    raise InputError(
        f"No setting reaches a recall of {target_recall:g}; the best is {front[-1].recall:.4f}. "
        "Lower the target, raise k, or use longer codes."
    )


def _ladder(low: int, high: int, ratio: float) -> list[int]:
    count = round(np.log(max(high, low) / low) / np.log(ratio)) + 1
    return sorted({round(value) for value in np.geomspace(low, max(high, low), count)})
