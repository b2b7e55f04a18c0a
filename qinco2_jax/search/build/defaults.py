"""An index's default settings, from how its own stages do on vectors whose neighbours are known.

Some of the vectors become queries, and the rest a database. The stages at their widest find some
of each query's true neighbours. Each setting is then the least with which its stage, run for real,
passes nearly all of those on. A stage that costs more time than its recall is worth is left out.
That time is counted from the shapes, so that the same data always gives the same index.
"""

import bisect
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.codec import flops
from qinco2_jax.errors import InputError
from qinco2_jax.evaluation import exact
from qinco2_jax.host import metrics, twins
from qinco2_jax.host.rows import Rows, as_rows
from qinco2_jax.search.query import originals
from qinco2_jax.search.query.candidates import Candidates, join
from qinco2_jax.search.query.plan import By, Plan, Scan, Stage
from qinco2_jax.search.query.searcher import Searcher
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.query.stages import MOST_QUERIES
from qinco2_jax.search.score.block import Block
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.ids import locate
from qinco2_jax.search.store.lists import Lists
from qinco2_jax.search.store.settings import LEAST_PATIENCE, Settings
from qinco2_jax.search.store.tables import Tables

MAX_ROWS = 200_000

_MAX_VALUES = 2**27
_K = 10
_FEWEST_ROWS = 20 * _K  # with fewer, nothing can be measured, and every list is scanned
_QUERIES = 500  # of each kind
_MAX_PROBES, _MAX_SHORTLIST = 4096, 1024
_TAIL_MARGINS = (*np.arange(2, 12, 0.5).tolist(), 14.0, 18.0, math.inf)
# The share of recall that each stage may lose.
_PROBE_LOSS, _SHORTLIST_LOSS, _MARGIN_LOSS, _EXACT_LOSS = 0.006, 0.005, 0.005, 0.015
_HASTY_LOSS = 0.015  # in place of the first, for an index that prefers speed
_TAIL_LOSS, _REFINED_LOSS = 0.0015, 0.002
_MARGIN_SLACK = 1.1  # the decoders were fitted to this sample, and do a little worse on others
_DOUBLING_WORTH = 0.015  # the share of the true ten that twice the time must buy
# Microseconds on one core: for a call, a scanned row, a million operations, and a candidate.
_QUERY_TIME, _ROW_TIME, _MEGAFLOP_TIME, _CANDIDATE_TIME = 100.0, 0.003, 25.0, 2.0


class _Route(NamedTuple):
    """One choice of stages, with its shortlists, its recall, and the neighbours that it finds."""

    has_middle: bool
    settings: Settings
    earned: np.ndarray
    microseconds: float


def measure(tables: Tables, vectors: Vectors, block: Block, size: int) -> tuple[Tables, Settings]:
    """The settings for `size` vectors like these, and the tables that they use.

    Args:
        tables: They come back without their shallow decoder, if that does not earn its time.
        vectors: As they were encoded.
        block: Their lists and entries.
        size: How many vectors the index holds, or is expected to.
    """
    if len(vectors) < _FEWEST_ROWS:
        return tables, Settings(tables.num_lists, 64, 64, exact_shortlist=16 * _K)
    bench = _Bench(tables, vectors, block)
    routes = bench.routes()
    patience, tail_margin = bench.probing(routes[0])
    rows = size * min(1, 3 * patience / tables.num_lists)
    fixed = 2e-6 * tables.dim * (tables.decoders.additive.codebooks[..., 0].size + 2048)
    scan = _QUERY_TIME + _ROW_TIME * rows + _MEGAFLOP_TIME * fixed
    best = max(
        routes, key=lambda r: r.earned.mean() - _DOUBLING_WORTH * math.log2(scan + r.microseconds)
    )
    if tables.decoders.shallow and not best.has_middle:
        decoders = dataclasses.replace(tables.decoders, shallow=None)
        tables = dataclasses.replace(tables, decoders=decoders)
    probing = {"nprobe": patience, "patience": patience, "tail_margin": tail_margin}
    return tables, dataclasses.replace(best.settings, **probing)  # type: ignore[arg-type]


def measure_again(
    tables: Tables, lists: Lists, vectors: Rows, ids: np.ndarray | None
) -> tuple[Tables, Settings]:
    """`measure`, for an index's own entries. `vectors` has these ids, or else its row numbers."""
    rows = spread(len(vectors), min(MAX_ROWS, _MAX_VALUES // tables.dim))
    if ids is None:
        rows = np.sort(lists.only(rows).ids)
    if not len(rows):
        raise InputError("None of these rows is in the index. Give its vectors, with their ids.")
    if len(rows) < min(_FEWEST_ROWS, len(lists)):
        raise InputError(
            f"recalibrate needs at least {min(_FEWEST_ROWS, len(lists))} of the index's vectors, "
            f"and thousands are better, but was given {len(rows)}."
        )
    block = locate(lists, rows if ids is None else ids[rows])
    sample = metrics.for_metric(vectors, tables.metric.name, tables.decoders.weights).pick(rows)
    some = spread(len(rows), originals.MOST_CHECKED)
    originals.check(tables, sample[some], block.take(some))
    return measure(tables, sample, block, len(lists))


class _Bench:
    """Queries with their true neighbours, and what the widest scan finds for them."""

    def __init__(self, tables: Tables, vectors: Vectors, block: Block) -> None:
        rows, self._kinds, kept = _split(vectors)
        self._tables, self._searcher = tables, Searcher(tables)
        self._queries, name = tables.metric.prepare(vectors[rows]), tables.metric.name
        self._truth = kept[exact.nearest(self._queries, as_rows(vectors[kept]).blocks(), _K, name)]
        lists = tables.empty_lists()
        self._selected = Selected(
            lists.added(lists.segments_of([block.take(kept)._replace(ids=kept)]))
        )
        # The scan of a calibrated additive model is its last word, so it need not look far.
        self._is_final = (
            not (tables.config.has_network or tables.refinement) and tables.is_calibrated
        )
        length = min(len(kept), _MAX_SHORTLIST // 2 if self._is_final else _MAX_SHORTLIST)
        self._scanned = self._scan(Scan(min(tables.num_lists, _MAX_PROBES), length))

    def routes(self) -> list[_Route]:
        """The choices of stages that this index has, the most accurate first."""
        decoders, scanned = self._tables.decoders, self._scanned
        everything = np.ones(self._truth.shape, bool)
        exact_shortlist = max(self._shortlist(scanned, everything, _EXACT_LOSS), 2 * _K)
        plain = Settings(1, 16, 0, exact_shortlist=exact_shortlist, suited_size=self._selected.size)
        if self._is_final:
            return [_Route(False, plain, self._is_among(scanned, _K), 0)]
        if self._tables.refinement:
            scan = Scan(min(self._tables.num_lists, _MAX_PROBES), scanned.ids.shape[1])
            plan = Plan(scan, (Stage(By.REFINEMENT, _K),))
            earned = self._is_among(self._searcher(self._queries, self._selected, plan), _K)
            length = self._shortlist(scanned, earned, _REFINED_LOSS)
            return [_Route(False, dataclasses.replace(plain, aq_shortlist=length), earned, 0)]
        final = self._rerank(scanned, Stage(By.MODEL, _K))
        routes = [] if decoders.pairwise else [self._to_network(plain, scanned, final, False)]
        if decoders.middle:
            # Twice the length is cheap here, and leaves the allowance to the next stage.
            length = 2 * self._shortlist(scanned, self._is_among(final, _K), _SHORTLIST_LOSS)
            middle = self._rerank(scanned.best(scanned.costs, length), Stage(By.MIDDLE, length))
            longer = dataclasses.replace(plain, aq_shortlist=length)
            routes.append(self._to_network(longer, middle, final, True))
        # Under the decoded ranking, distances are promised to be the model's own.
        for route in routes.copy() if self._tables.is_calibrated else ():
            last = middle if route.has_middle else scanned
            settings = dataclasses.replace(route.settings, pair_shortlist=0)
            time = _CANDIDATE_TIME * settings.aq_shortlist * route.has_middle
            routes.append(_Route(route.has_middle, settings, self._is_among(last, _K), time))
        return routes

    def probing(self, route: _Route) -> tuple[int, float | None]:
        """The least patience and tail margin with which the scan keeps what a route earns."""
        num_lists = self._tables.num_lists
        keep = _K if self._is_final else max(route.settings.aq_shortlist, _K)

        def least(
            values: Sequence[Any], scan_for: Callable[[Any], Scan], counted: np.ndarray, loss: float
        ) -> Any:
            def is_enough(value: Any) -> bool:
                is_lost = counted & ~self._is_among(self._scan(scan_for(value)), keep)
                # There are few nearest neighbours, so a little more loss among them is chance.
                kinds = (is_lost[self._kinds == kind] for kind in np.unique(self._kinds))
                return all(lost.mean() <= loss and lost[:, 0].mean() <= 2 * loss for lost in kinds)

            return values[bisect.bisect_left(values, True, hi=len(values) - 1, key=is_enough)]

        margin, most = math.inf, min(num_lists, _MAX_PROBES)
        if self._tables.layout.num_tail:
            scan = Scan(max(most // 8, min(most, 16)), keep)  # so that the margin alone decides
            counted = route.earned & self._is_among(self._scan(scan), keep)
            margin = least(
                _TAIL_MARGINS, lambda m: scan._replace(tail_margin=m), counted, _TAIL_LOSS
            )
        scan = Scan(1, keep, _K, tail_margin=margin)
        counted = route.earned & self._is_among(self._scan(scan._replace(nprobe=most)), keep)
        ladder = np.unique(np.geomspace(min(LEAST_PATIENCE, most), most, 32).round().astype(int))
        is_hasty = self._tables.layout.is_blocked and not self._tables.refinement
        loss = _HASTY_LOSS if is_hasty else _PROBE_LOSS
        patience = least(ladder.tolist(), lambda p: scan._replace(patience=p), counted, loss)
        return patience, margin if margin < math.inf else None

    def _to_network(
        self, settings: Settings, before: Candidates, final: Candidates, has_middle: bool
    ) -> _Route:
        """The route that ends with the network, given what the stage before that one finds."""
        earned, metric, model = (
            self._is_among(final, _K),
            self._tables.metric,
            self._tables.decoders.weights,
        )
        length = self._shortlist(before, earned, _SHORTLIST_LOSS)
        places = np.nan_to_num(_places(before.ids, self._truth) - 1, posinf=0).astype(int)

        def margin(k: int, counted: np.ndarray) -> float:
            lags = np.take_along_axis(metric.lags(before.costs, k), places[:, :k], 1)
            return self._least(lags, counted, _MARGIN_LOSS)

        # Even a scan without error passes a few on, since later data may be less like the sample.
        floor = float(np.median(np.nan_to_num(metric.lags(before.costs, 1)[:, 3], posinf=0)))
        first = self._truth[:, :1] == final.ids[:, :1]
        allowed = _MARGIN_SLACK * max(margin(1, first), margin(_K, earned), floor)
        decoded = (metric.lags(before.costs[:, :length], _K) <= allowed).sum(axis=1).mean()
        time = decoded * (
            _CANDIDATE_TIME + _MEGAFLOP_TIME * flops.decode_megaflop(model.config, model.dim)
        )
        settings = dataclasses.replace(
            settings,
            aq_shortlist=settings.aq_shortlist if has_middle else length,
            pair_shortlist=length,
            margin=allowed,
            pruned_up_to=2 * length,
        )
        time += _CANDIDATE_TIME * settings.aq_shortlist * has_middle
        return _Route(has_middle, settings, earned, float(time))

    def _scan(self, scan: Scan) -> Candidates:
        return self._searcher(self._queries, self._selected, Plan(scan))

    def _rerank(self, found: Candidates, stage: Stage) -> Candidates:
        size = MOST_QUERIES
        parts = [slice(start, start + size) for start in range(0, len(self._queries), size)]
        return join(
            self._searcher.rerank(self._queries[part], self._selected, found.take(part), stage)
            for part in parts
        )

    def _is_among(self, found: Candidates, count: int) -> np.ndarray:
        """Which true neighbours are among each query's first `count`."""
        return np.isfinite(_places(found.ids[:, :count], self._truth))

    def _shortlist(self, found: Candidates, counted: np.ndarray, loss: float) -> int:
        return int(max(self._least(_places(found.ids, self._truth), counted, loss), 16))

    def _least(self, needs: np.ndarray, counted: np.ndarray, loss: float) -> float:
        """What all but `loss` of the nearest neighbours need, and of the nearest ten."""
        needs = np.where(counted & np.isfinite(needs), needs, 0)  # infinite: lost before this stage
        parts = [needs[self._kinds == kind, :k] for kind in np.unique(self._kinds) for k in (1, _K)]
        return max(float(np.quantile(part, 1 - loss, method="higher")) for part in parts)


def _split(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The queries' rows, their kinds, and the database's rows.

    An indexed query is in the database, a familiar one may have twins there, and a new one has
    none. Users have all three.
    """
    count = min(_QUERIES, len(sample) // 10)
    chosen = np.random.default_rng(0).permutation(len(sample))[: 3 * count]
    indexed, familiar, new = np.split(chosen, 3)
    owners = twins.find_twins(sample[new], as_rows(sample).blocks())
    sizes = np.bincount(owners[owners >= 0], minlength=count)
    is_taken = (sizes > 0) & (sizes <= len(sample) // 50)
    is_taken &= np.cumsum(sizes * is_taken) <= len(sample) // 5
    is_kept = ~((owners >= 0) & is_taken[owners])
    rows = np.concatenate([indexed, familiar, new[is_taken]])
    is_kept[rows[count:]] = False
    return rows, np.arange(len(rows)) // count, np.flatnonzero(is_kept)


def _places(ranked: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How much of each row of `ranked` it takes to meet each wanted value; infinity if it fails."""
    is_there = ranked[:, None] == wanted[:, :, None]
    return np.where(is_there.any(axis=2), is_there.argmax(axis=2) + 1, math.inf)
