"""The Pareto front of speed and recall over a search's settings."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.search.query.plan import Knobs, Scope, widened
from qinco2_jax.search.store.settings import Settings
from qinco2_jax.search.store.tables import Tables

Search = Callable[[int, Knobs], np.ndarray]  # from k and the knobs to each query's ids

_MAX_TRIALS = 200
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


class Tuner:
    """Runs a search of fixed queries, whose (queries, neighbours) true ids are known."""

    def __init__(self, search: Search, tables: Tables, scope: Scope, truth: np.ndarray) -> None:
        self._search, self._tables, self._scope, self._truth = search, tables, scope, truth

    def pareto_front(self, defaults: Settings, k: int) -> list[OperatingPoint]:
        """The settings that no other beats in both speed and recall, fastest first."""
        space = self._space(defaults, k)
        widest = self._knobs({name: values[-1] for name, values in space.ranges}, defaults, k)
        found = self._search(100, widest)  # this also warms up
        if (found == self._truth[:, :1]).any(axis=1).mean() < _MIN_PLAUSIBLE_RECALL:
            raise InputError(
                "The ground truth is for another database, other queries or another metric: "
                "hardly any query has its neighbour among the first 100 results."
            )
        points: list[OperatingPoint] = []
        for number in space.sample_experiments(0, np.random.RandomState(0)):
            key = space.cno_to_key(number)
            knobs = self._knobs(space.get_parameters(key), defaults, k)
            is_distinct = (knobs.pair_shortlist or 0) <= (knobs.aq_shortlist or np.inf)
            # Faiss skips a trial when narrower and wider ones show that it cannot win.
            if len(points) < _MAX_TRIALS and is_distinct and space.should_run_experiment(key):
                points.append(self._measure(knobs, k))
                space.add_operating_point(key, points[-1].recall, 1 / points[-1].qps)
        front: list[OperatingPoint] = []
        for point in sorted(points, key=lambda point: -point.qps):
            if not front or point.recall > front[-1].recall:
                front.append(point)
        return front

    def _space(self, defaults: Settings, k: int) -> Any:
        """Each knob's values, around the measured defaults rather than an earlier tuning's."""
        from faiss.contrib.evaluation import OperatingPointsWithRanges

        tables, scope, space = self._tables, self._scope, OperatingPointsWithRanges()
        length = defaults.pruned_up_to // 2 or 2 * tables.config.num_steps // (
            1 + tables.layout.is_blocked
        )
        start = dataclasses.replace(
            defaults, aq_shortlist=4 * length, pair_shortlist=length, suited_k=10
        )
        start = widened(start, scope._replace(num_lists=0), k)
        probes = min(
            tables.num_lists,
            2
            * max(start.nprobe, start.patience or 0, 8)
            * (1 + (scope.is_exact or scope.is_refined)),
        )
        space.add_range("probes", _ladder(1, probes, 1.3))
        space.add_range("ef_per_probe", [1, 2, 4] if tables.decoders.coarse.graph else [0])
        space.add_range("tail_share", [0.7, 0.85, 1.0] if defaults.tail_margin else [1.0])
        if scope.is_exact:
            space.add_range("exact_shortlist", _ladder(k, 2 * max(start.exact_shortlist, 32), 1.4))
            return space
        if scope.is_refined:
            space.add_range(
                "aq_shortlist", _ladder(k, 4 * max(k, defaults.aq_shortlist // 2, 16), 1.4)
            )
            space.add_range("pair_shortlist", [0])
            return space
        if scope.middle:
            space.add_range("aq_shortlist", _ladder(k, 2 * start.aq_shortlist, 2))
        gains_nothing = tables.is_calibrated and not tables.config.has_network
        lengths = [] if gains_nothing else _ladder(max(k, 2), 2 * start.pair_shortlist, 2)
        space.add_range("pair_shortlist", [0, *lengths])
        return space

    def _knobs(self, values: dict[str, Any], defaults: Settings, k: int) -> Knobs:
        probes, share = values.pop("probes"), values.pop("tail_share")
        if not self._scope.is_exact:
            values.setdefault("aq_shortlist", max(k, values["pair_shortlist"]))
        ef_search = values.pop("ef_per_probe") * max(probes, 8) or None
        return Knobs(
            nprobe=probes,
            patience=probes if defaults.patience else None,
            ef_search=ef_search,
            tail_margin=defaults.tail_margin and share * defaults.tail_margin,
            **values,
        )

    def _measure(self, knobs: Knobs, k: int) -> OperatingPoint:
        seconds: list[float] = []
        while len(seconds) < 2 or (len(seconds) < 5 and sum(seconds) < _STEADY_SECONDS):
            start = time.perf_counter()  # the first call may compile
            found = self._search(k, knobs)
            seconds.append(time.perf_counter() - start)
        recall = float((found[:, :, None] == self._truth[:, None]).any(axis=1).mean())
        settings = knobs._asdict()
        for name in (
            ("aq_shortlist", "pair_shortlist") if self._scope.is_exact else ("exact_shortlist",)
        ):
            del settings[name]
        return OperatingPoint(recall, len(found) / min(seconds), settings)


def fastest(
    front: list[OperatingPoint], defaults: Settings, target_recall: float, k: int
) -> Settings:
    """The fastest settings that reach the target."""
    for point in front:
        if point.recall >= target_recall:
            is_exact = "exact_shortlist" in point.settings  # the other shortlists stay as they were
            suited: dict[str, Any] = {"exact_k" if is_exact else "suited_k": k}
            return dataclasses.replace(
                defaults, **point.settings, **suited, tuned_k=k, is_tuned_exact=is_exact
            )
    raise InputError(
        f"No setting reaches a recall of {target_recall:g}; the best is {front[-1].recall:.4f}. "
        "Lower the target, raise k, or use longer codes."
    )


def _ladder(low: int, high: int, ratio: float) -> list[int]:
    count = round(np.log(max(high, low) / low) / np.log(ratio)) + 1
    return sorted({round(value) for value in np.geomspace(low, max(high, low), count)})
