"""The Pareto front of speed and recall over a search's settings."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from faiss.contrib.evaluation import OperatingPointsWithRanges

from qinco2_jax.errors import InputError
from qinco2_jax.search.scan import Candidates
from qinco2_jax.search.settings import Settings
from qinco2_jax.search.tables import Tables

_MAX_TRIALS = 120
_STEADY_SECONDS = 0.05
_MIN_PLAUSIBLE_RECALL = 0.05  # R@100; the paper's hardest data set has 0.24


@dataclasses.dataclass(frozen=True)
class OperatingPoint:
    """Settings for `Index.search`, with what they gave.

    Attributes:
        recall: The share of queries whose true nearest neighbour was among the k results.
        qps: Queries a second, in one batch.
        settings: Keyword arguments for `Index.search`.
    """

    recall: float
    qps: float
    settings: dict[str, int | None]


class Tuner:
    """Runs `search(settings, k)` on fixed queries whose true nearest ids are known."""

    def __init__(
        self, search: Callable[[Settings, int], Candidates], tables: Tables, truth: np.ndarray
    ) -> None:
        self._search, self._tables, self._truth = search, tables, truth

    def pareto_front(self, defaults: Settings, k: int) -> list[OperatingPoint]:
        """The settings that no other beats in both speed and recall, fastest first."""
        coarse, has_pairs = self._tables.coarse, self._tables.pairwise is not None
        # The calibrated shortlist, whatever an earlier tuning has made the default.
        length = defaults.pruned_up_to // 2 or 2 * self._tables.model.config.num_steps
        start = dataclasses.replace(
            defaults,
            nprobe=max(defaults.nprobe, 8),
            aq_shortlist=4 * length if has_pairs else length,
            pair_shortlist=length,
            ef_search=None,
            suited_k=10,
        ).widened(k, num_lists=0, size=1, allowed=1)  # the shortlists alone
        if self._measure(start, 100).recall < _MIN_PLAUSIBLE_RECALL:  # this also warms up
            raise InputError(
                "The ground truth is for another database, other queries or another metric: "
                "hardly any query has its neighbour among the first 100 results."
            )
        space = OperatingPointsWithRanges()
        space.add_range("nprobe", _ladder(1, min(len(coarse), 2 * start.nprobe), 1.6))
        space.add_range("aq_shortlist", _ladder(k, 2 * start.aq_shortlist, 2) if has_pairs else [0])
        space.add_range("pair_shortlist", [0, *_ladder(max(k, 2), 2 * start.pair_shortlist, 2)])
        space.add_range("ef_per_probe", [1, 2, 4] if coarse.has_graph else [0])
        points = [self._measure(start, k)]
        for number in space.sample_experiments(0, np.random.RandomState(0)):
            key = space.cno_to_key(number)
            values = space.get_parameters(key)
            ef_search = values.pop("ef_per_probe") * max(values["nprobe"], 8)
            values["aq_shortlist"] = values["aq_shortlist"] or max(k, values["pair_shortlist"])
            settings = dataclasses.replace(start, **values, ef_search=ef_search or None)
            # Faiss skips a trial when narrower and wider ones show that it cannot win.
            is_distinct = settings.pair_shortlist <= settings.aq_shortlist
            if len(points) < _MAX_TRIALS and is_distinct and space.should_run_experiment(key):
                points.append(self._measure(settings, k))
                space.add_operating_point(key, points[-1].recall, 1 / points[-1].qps)
        front: list[OperatingPoint] = []
        for point in sorted(points, key=lambda point: -point.qps):
            if not front or point.recall > front[-1].recall:
                front.append(point)
        return front

    def _measure(self, settings: Settings, k: int) -> OperatingPoint:
        seconds: list[float] = []
        while len(seconds) < 2 or (len(seconds) < 5 and sum(seconds) < _STEADY_SECONDS):
            start = time.perf_counter()  # the first call may compile
            found = self._search(settings, k)
            seconds.append(time.perf_counter() - start)
        qps = len(self._truth) / min(seconds)
        hits = found.ids == self._truth[:, None]
        return OperatingPoint(float(hits.any(axis=1).mean()), qps, settings.as_arguments())


def fastest(
    front: list[OperatingPoint], defaults: Settings, target_recall: float, k: int
) -> Settings:
    """The fastest settings that reach the target."""
    for point in front:
        if point.recall >= target_recall:
            arguments: dict[str, Any] = point.settings
            return dataclasses.replace(defaults, **arguments, suited_k=k)
    raise InputError(
        f"No setting reaches a recall of {target_recall:g}; the best is {front[-1].recall:.4f}. "
        "Lower the target, raise k, or use longer codes."
    )


def _ladder(low: int, high: int, ratio: float) -> list[int]:
    count = round(np.log(max(high, low) / low) / np.log(ratio)) + 1
    return sorted({round(value) for value in np.geomspace(low, max(high, low), count)})
