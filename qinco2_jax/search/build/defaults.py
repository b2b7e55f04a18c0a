"""An index's default settings, from how its own stages do on vectors whose neighbours are known.

Some of the vectors become queries, and the rest a database. The stages at their widest find some
of each query's true neighbours. Each setting is then the least with which its stage, run for real,
passes nearly all of those on. A stage that costs more time than its recall is worth is left out.
That time is counted from the shapes, so that the same data always gives the same index.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.codec import flops
from qinco2_jax.errors import InputError
from qinco2_jax.evaluation import exact
from qinco2_jax.host import metrics, parallel, twins
from qinco2_jax.host.rows import Rows
from qinco2_jax.host.strays import for_fitting
from qinco2_jax.search import sizes
from qinco2_jax.search.build import sparse
from qinco2_jax.search.query import originals
from qinco2_jax.search.query.candidates import REMOTENESS, Candidates
from qinco2_jax.search.query.measurer import Measurer
from qinco2_jax.search.query.plan import Plan, Stage
from qinco2_jax.search.query.routes import By, offered
from qinco2_jax.search.query.searcher import Searcher
from qinco2_jax.search.query.view import View
from qinco2_jax.search.score.block import Block
from qinco2_jax.search.score.decoders import MOST_CHECKED
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.ids import locate
from qinco2_jax.search.store.lists import Lists
from qinco2_jax.search.store.settings import SAFE_PATIENCE, USUAL_K, Knobs, Measured, Settings
from qinco2_jax.search.store.tables import Tables

MAX_ROWS = 200_000

_FEWEST_ROWS = 20 * USUAL_K  # with fewer, nothing can be measured, and every list is scanned
_QUERIES = 500  # of each of the three kinds that `_split` makes
_MAX_PROBES = 4096
_TWIN_ROWS = 8192  # for each thread's call, which first compares the held-out rows with each other
# The widest scan has the first of these shortlists whose later half holds no larger share of the
# true neighbours.
_WIDEST = {256: 0.002, 1024: 0.015, 4096: 1.0}
_TAIL_MARGINS = (*np.arange(3, 12, 0.5).tolist(), 14.0, 18.0, math.inf)
# The share of the true neighbours that may be lost: to lists that are not probed, to skipped tail
# codes, on the way to the network, and on the way to the refinement codes.
_PROBE_LOSS, _TAIL_LOSS, _NETWORK_LOSS, _REFINED_LOSS = 0.006, 0.0015, 0.005, 0.002
_HASTY_LOSS = 0.015  # on the way to the originals, and in probing if the index prefers speed
_ROUTE_LOSS = 0.02  # the most 10@10 that a route may give up to save time
_MARGIN_SLACK = 1.1  # the decoders were fitted to this sample, and do a little worse on others
_DOUBLING_WORTH = 0.015  # the gain in 10@10 that a route needs to justify twice the time
# Microseconds on one core: for a call, a scanned row, a million operations, and a candidate.
_QUERY_TIME, _ROW_TIME, _MEGAFLOP_TIME, _CANDIDATE_TIME = 100.0, 0.003, 25.0, 2.0


class _Outcome(NamedTuple):
    """A route's shortlists, the true neighbours that it finds with them, and the time it takes."""

    route: tuple[By, ...]
    measured: Measured
    earned: np.ndarray
    microseconds: float = 0


def measure(tables: Tables, vectors: Vectors, block: Block, size: int) -> tuple[Tables, Measured]:
    """Returns the tables to keep, and the default settings for `size` vectors like these.

    Args:
        tables: The index's tables. They lose their shallow decoder if it is not worth its time.
        vectors: The sample's vectors, as they were encoded.
        block: The rows that the index stores for those vectors.
        size: How many vectors the index holds, or is expected to.
    """
    if len(vectors) < _FEWEST_ROWS:
        return tables, Measured(Knobs(tables.num_lists, 64, 64, exact_shortlist=16 * USUAL_K))
    small, renumbered = sparse.without_empty_lists(tables, block)
    bench = _Bench(small, vectors, renumbered)
    routes = bench.routes
    # Any decoder tells apart the few rows of a list. That says nothing about the many to come.
    if len(vectors) < min(size, sparse.FEWEST_ROWS_PER_LIST * tables.num_lists):
        routes = [route for route in routes if By.MODEL in route] or routes
    outcomes = [bench.outcome(route) for route in routes]
    patience, tail_margin = bench.probing(outcomes[0])
    rows = size * min(1, 3 * patience / tables.num_lists)
    fixed = 2e-6 * tables.dim * (tables.decoders.additive.codebooks[..., 0].size + 2048)
    scan = _QUERY_TIME + _ROW_TIME * rows + _MEGAFLOP_TIME * fixed
    best = max(
        (o for o in outcomes if o.earned.mean() >= outcomes[0].earned.mean() - _ROUTE_LOSS),
        key=lambda o: o.earned.mean() - _DOUBLING_WORTH * math.log2(scan + o.microseconds),
    )
    if tables.decoders.shallow and By.MIDDLE not in best.route:
        tables, small = (
            dataclasses.replace(own, decoders=dataclasses.replace(own.decoders, shallow=None))
            for own in (tables, small)
        )
    knobs = best.measured.knobs._replace(
        nprobe=patience, patience=patience, tail_margin=tail_margin
    )
    measured = best.measured._replace(knobs=knobs)
    recall, remote = bench.recall(small, measured), bench.remote(tables, block)
    return tables, measured._replace(recall=recall, remote=remote)


def measure_again(
    tables: Tables, lists: Lists, vectors: Rows, ids: np.ndarray | None
) -> tuple[Tables, Measured]:
    """Runs `measure` on an index's stored rows. The `ids` default to the row numbers."""
    rows = spread(len(vectors), min(MAX_ROWS, sizes.SAMPLE_VALUES // tables.dim))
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
    scaling = tables.metric.name, tables.decoders.weights
    sample = metrics.for_metric(vectors, *scaling).pick(rows)
    some = spread(len(rows), MOST_CHECKED)
    originals.check(tables, sample[some], block.take(some))
    is_usual = (for_fitting(vectors, *scaling).pick(rows) == sample).all(axis=1)
    return measure(tables, sample[is_usual], block.take(is_usual), len(lists))


def nearest_among(
    queries: Vectors, vectors: Vectors, rows: np.ndarray, k: int, metric: str
) -> np.ndarray:
    """Each query's k best places in `vectors[rows]`, which a thread copies a block at a time."""
    parts = np.array_split(rows, len(rows) * vectors.shape[1] // (2 * sizes.PART_VALUES) + 1)
    return exact.nearest(queries, parallel.map_ahead(vectors.__getitem__, parts, 1), k, metric)


class _Bench:
    """Queries with their true neighbours, and what the widest scan finds for them."""

    def __init__(self, tables: Tables, vectors: Vectors, block: Block) -> None:
        rows, self._kinds, kept = _split(vectors)
        queries, name = vectors[rows], tables.metric.name
        truth = kept[nearest_among(queries, vectors, kept, USUAL_K, name)]
        view = _view_of(tables, block.take(kept)._replace(ids=kept))
        self._measurer = measurer = Measurer(view, queries, truth)
        self._tables, self._run, self._finds = tables, measurer.run, measurer.finds
        self._vectors, self._size, self.routes = vectors, len(kept), offered(tables)
        for length, share in _WIDEST.items():
            self._widest = Plan(min(tables.num_lists, _MAX_PROBES), min(length, len(kept)))
            self._scanned = self._run(self._widest)
            is_late = self._finds(self._scanned, length) & ~self._finds(self._scanned, length // 2)
            if length >= len(kept) or is_late.mean() <= share:
                break

    def outcome(self, route: tuple[By, ...]) -> _Outcome:
        """The shortest shortlists with which a route finds nearly all that it could."""
        scanned, everything = self._scanned, np.ones(self._measurer.truth.shape, bool)
        exact_shortlist = max(self._shortlist(scanned, everything, _HASTY_LOSS), 2 * USUAL_K)
        knobs, size = Knobs(1, 16, 0, exact_shortlist=exact_shortlist), self._size
        if self.routes == [()]:
            return _Outcome(route, Measured(knobs, size), self._finds(scanned))
        if By.REFINEMENT in route:
            earned = self._finds(self._run(self._widest, Stage(By.REFINEMENT, USUAL_K)))
            length = self._shortlist(scanned, earned, _REFINED_LOSS)
            return _Outcome(route, Measured(knobs._replace(aq_shortlist=length), size), earned)
        before = self._by_middle if By.MIDDLE in route else scanned
        length, margin, time = self._for_the_model(before)
        for_middle = self._middle_length * (By.MIDDLE in route)
        # A route that stops short of the model keeps the margin, for a caller who asks for it.
        has_model = By.MODEL in route
        knobs = knobs._replace(aq_shortlist=for_middle or length, pair_shortlist=length * has_model)
        earned = self._finds(self._by_model if has_model else before)
        time = time * has_model + _CANDIDATE_TIME * for_middle
        return _Outcome(route, Measured(knobs, size, margin, 2 * length), earned, time)

    def recall(self, tables: Tables, measured: Measured) -> float:
        """The 10@10 of these defaults."""
        queries, lists = self._measurer.queries, self._measurer.view.lists
        view = View(Searcher(tables), lists, Settings(measured))
        found = view.search(queries, USUAL_K, Knobs(), None, None)[1]
        queries, is_product = tables.metric.prepare(queries), tables.metric.is_product
        true, own = (
            exact.indexed_costs(queries, self._vectors, ids, is_product)
            for ids in (self._measurer.truth, found)
        )
        return float((own <= true.max(axis=1, keepdims=True)).mean())  # a tie counts as found

    def remote(self, tables: Tables, block: Block) -> float | None:
        """The mark of a query unlike the sample's. It needs all the lists, and their graph."""
        view = _view_of(tables, block.take(np.arange(1)))
        found = dataclasses.replace(self._measurer, view=view).run(Plan(2, 1, 1))
        remoteness = found.reports[:, REMOTENESS]
        usual, high, rare = np.quantile(remoteness, [0.5, 0.99, 0.998], method="lower").tolist()
        # A few odd rows may lengthen the tail, and under the inner product it may end abruptly.
        return min(rare, high + (high - usual) / 4) if math.isfinite(high - usual) else None

    def probing(self, route: _Outcome) -> tuple[int, float | None]:
        """Returns the least patience and tail margin that lose few of a route's neighbours."""
        keep = (
            USUAL_K if self.routes == [()] else max(route.measured.knobs.aq_shortlist or 0, USUAL_K)
        )
        margin, most = math.inf, self._widest.nprobe
        if self._tables.layout.num_tail:
            scan = Plan(max(most // 8, min(most, 16)), keep)  # so that the margin alone decides
            scans = [scan._replace(tail_margin=m) for m in _TAIL_MARGINS]
            margin = self._first_enough(scans, scan, route.earned, _TAIL_LOSS).tail_margin
        scan = Plan(1, keep, tail_margin=margin)
        ladder = np.unique(np.geomspace(min(SAFE_PATIENCE, most), most, 32).round().astype(int))
        scans = [scan._replace(patience=patience) for patience in ladder.tolist()]
        is_hasty = self._tables.layout.is_blocked and not self._tables.refinement
        loss = _HASTY_LOSS if is_hasty else _PROBE_LOSS
        scan = self._first_enough(scans, scan._replace(nprobe=most), route.earned, loss)
        return scan.patience, margin if margin < math.inf else None

    def _first_enough(self, scans: list[Plan], full: Plan, earned: np.ndarray, loss: float) -> Plan:
        """Bisects for the first scan that loses few of the `earned` neighbours that `full` finds.

        Each scan finds what the earlier ones do. So a query is asked only while the two scans
        that bound the answer lose different neighbours of it.
        """

        def finds(scan: Plan, is_asked: np.ndarray) -> np.ndarray:
            whole, is_found = self._measurer, np.zeros(earned.shape, bool)
            some = {"queries": whole.queries[is_asked], "truth": whole.truth[is_asked]}
            asked = dataclasses.replace(whole, **some)
            is_found[is_asked] = asked.finds(asked.run(scan), scan.keep)
            return is_found

        def is_enough(is_lost: np.ndarray) -> bool:
            # There are few nearest neighbours, so a little more loss among them is chance.
            kinds = (is_lost[self._kinds == kind] for kind in np.unique(self._kinds))
            return all(lost.mean() <= loss and lost[:, 0].mean() <= 2 * loss for lost in kinds)

        if len(scans) == 1:
            return scans[0]
        if is_enough(by_low := earned & ~self._finds(self._run(scans[0]), full.keep)):
            return scans[0]
        by_low &= finds(full, by_low.any(axis=1))
        low, high, by_high = 0, 0 if is_enough(by_low) else len(scans) - 1, np.zeros_like(by_low)
        while high - low > 1:
            middle, is_open = (low + high + 1) // 2, by_low & ~by_high
            is_lost = by_low & ~(is_open & finds(scans[middle], is_open.any(axis=1)))
            if is_enough(is_lost):
                high, by_high = middle, is_lost
            else:
                low, by_low = middle, is_lost
        return scans[high]

    @functools.cached_property
    def _by_model(self) -> Candidates:
        return self._measurer.rerank(self._scanned, Stage(By.MODEL, USUAL_K))

    @functools.cached_property
    def _middle_length(self) -> int:
        """The middle decoder's shortlist. It is cheap, so it is twice as long as it needs to be."""
        return 2 * self._shortlist(self._scanned, self._finds(self._by_model), _NETWORK_LOSS)

    @functools.cached_property
    def _by_middle(self) -> Candidates:
        length = min(self._middle_length, self._widest.keep)
        return self._run(self._widest._replace(keep=length), Stage(By.MIDDLE, length))

    def _for_the_model(self, before: Candidates) -> tuple[int, float, float]:
        """The model's shortlist, its margin and its time, given what the stage before it finds."""
        final, metric, model = self._by_model, self._tables.metric, self._tables.decoders.weights
        earned = self._finds(final)
        length = self._shortlist(before, earned, _NETWORK_LOSS)
        places = np.nan_to_num(self._measurer.places(before) - 1, posinf=0).astype(int)

        def margin(k: int, counted: np.ndarray) -> float:
            lags = np.take_along_axis(metric.lags(before.costs, k), places[:, :k], 1)
            return self._least(lags, counted, _NETWORK_LOSS)

        # Even a scan without error passes a few on, since later data may be less like the sample.
        floor = float(np.median(np.nan_to_num(metric.lags(before.costs, 1)[:, 3], posinf=0)))
        first = self._measurer.truth[:, :1] == final.ids[:, :1]
        allowed = _MARGIN_SLACK * max(margin(1, first), margin(USUAL_K, earned), floor)
        decoded = (metric.lags(before.costs[:, :length], USUAL_K) <= allowed).sum(axis=1).mean()
        each = _CANDIDATE_TIME + _MEGAFLOP_TIME * flops.decode_megaflop(model.config, model.dim)
        return length, allowed, float(decoded * each)

    def _shortlist(self, found: Candidates, counted: np.ndarray, loss: float) -> int:
        return int(max(self._least(self._measurer.places(found), counted, loss), 16))

    def _least(self, needs: np.ndarray, counted: np.ndarray, loss: float) -> float:
        """Returns the least value that meets all but a share `loss` of the neighbours' `needs`."""
        needs = np.where(counted & np.isfinite(needs), needs, 0)  # infinite: lost before this stage
        parts = [
            needs[self._kinds == kind, :k] for kind in np.unique(self._kinds) for k in (1, USUAL_K)
        ]
        return max(float(np.quantile(part, 1 - loss, method="higher")) for part in parts)


def _view_of(tables: Tables, block: Block) -> View:
    lists = tables.empty_lists()
    lists = lists.added(lists.segments_of([block]))
    return View(Searcher(tables), lists, Settings(Measured(Knobs())))


def _split(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The queries' rows, their kinds, and the database's rows.

    Users ask three kinds of query. An *indexed* one is itself in the database. A *familiar* one is
    not, but may have twins (near copies) there. A *new* one has no twins there.
    """
    count = min(_QUERIES, len(sample) // 10)
    chosen = np.random.default_rng(0).permutation(len(sample))[: 3 * count]
    indexed, familiar, new = np.split(chosen, 3)
    held_out, parts = sample[new], np.array_split(sample, len(sample) // _TWIN_ROWS + 1)
    found = parallel.map_ahead(
        lambda p: twins.find_twins(held_out, [p]), parts, parallel.num_cores()
    )
    owners = np.concatenate([*found])
    sizes = np.bincount(owners[owners >= 0], minlength=count)
    is_taken = (sizes > 0) & (sizes <= len(sample) // 50)
    is_taken &= np.cumsum(sizes * is_taken) <= len(sample) // 5
    is_kept = ~((owners >= 0) & is_taken[owners])
    rows = np.concatenate([indexed, familiar, new[is_taken]])
    is_kept[rows[count:]] = False
    return rows, np.arange(len(rows)) // count, np.flatnonzero(is_kept)
