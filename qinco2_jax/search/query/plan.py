"""Turns an index's settings and a call's arguments into a plan, which the searcher follows."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from qinco2_jax.errors import InputError
from qinco2_jax.search import sizes
from qinco2_jax.search.query.routes import SHORTLISTS, By
from qinco2_jax.search.store.settings import USUAL_K, Knobs, Settings

_ROWS_PER_RESULT = 32  # by default, the lists that are probed hold at least so many
_LONGER_TRIES = 3
_FURTHER = 0.1  # a cosine must be lower by half of this before lengthening the query gains anything


class Scope(NamedTuple):
    """What is searched.

    Attributes:
        middle: The name of the index's middle decoder, if it has one.
        is_refined: Whether it has refinement codes, which replace every other decoder.
        num_lists: How many lists it has.
        size: How many vectors it has.
        allowed: How many of them a filter passes.
        is_exact: Whether the caller has given the originals.
        sphere: Under the calibrated cosine, the vectors' squared length. Otherwise 0.
    """

    middle: str | None
    is_refined: bool
    num_lists: int
    size: int
    allowed: int
    is_exact: bool = False
    sphere: float = 0.0

    @property
    def sparseness(self) -> float:
        """How many vectors there are for each that the filter passes."""
        return max(1.0, self.size / max(self.allowed, 1))


class Scan(NamedTuple):
    """The first stage. The compiled library takes all but `ef_search` as they are.

    Attributes:
        nprobe: The lists that are always scanned.
        keep: The candidates that it passes on.
        k: The scan counts a list as useful if it adds to the best `k`.
        patience: It goes on until so many lists in a row were of no use. 0 stops at `nprobe`.
        fills: Whether it goes on in any case, until it has `k` candidates.
        tail_margin: See `Index.search`. Infinity sums every row in full.
        ef_search: The width of the search for lists, if they have a graph.
        remote: A query is far more patient if its second list costs more. See `Measured`.
    """

    nprobe: int
    keep: int
    k: int = USUAL_K
    patience: int = 0
    fills: bool = False
    tail_margin: float = math.inf
    ef_search: int | None = None
    remote: float = math.inf


class Stage(NamedTuple):
    """A re-ranking.

    Attributes:
        by: What gives its costs.
        keep: The candidates that it passes on.
        margin: It skips any candidate that lags further than this behind the first `keep`.
    """

    by: By
    keep: int
    margin: float | None = None


class Plan(NamedTuple):
    """The scan, and the stages after it.

    The measured shortlists say little about a query whose second list costs more than `remote`, or
    whose shortlist ends among near copies. It follows each of `retries` until its results settle.
    """

    scan: Scan
    stages: tuple[Stage, ...] = ()
    retries: tuple["Plan", ...] = ()
    remote: float = math.inf


def make_plan(settings: Settings, scope: Scope, k: int, knobs: Knobs) -> Plan:
    """The plan for `k` results. A shortlist is never below `k`, or beyond what exists."""
    try:
        return _plan(settings, scope, k, *knobs)
    except TypeError:  # the cache cannot hash some value, which this check will name
        knobs.checked()
        raise


@functools.lru_cache(256, typed=True)  # it would otherwise take a fifth of a quick query's time
def _plan(settings: Settings, scope: Scope, k: int, *values: Any) -> Plan:
    own = Knobs(*values).checked()
    if own.exact_shortlist is not None and not scope.is_exact:
        raise InputError("exact_shortlist needs originals to re-rank with.")
    asked = settings.chosen.probing_more(scope.sparseness)._replace(**own.given())
    knobs: Any = widened(settings, scope, k).overridden(asked, bool(scope.middle))
    keep, stages = _stages(settings, scope, k, knobs, asked)
    is_unlimited = (asked.nprobe or 0) >= scope.num_lists and asked.tail_margin is None
    is_measured = asked.nprobe is None and asked.patience is None and not settings.tuned.k
    remote = math.inf if settings.measured.remote is None else settings.measured.remote
    scan = Scan(
        nprobe=min(knobs.nprobe, scope.num_lists),
        keep=keep,
        k=min(max(k, USUAL_K), keep) if knobs.patience else min(k, keep),
        patience=min(knobs.patience or 0, scope.num_lists),
        fills=(own if scope.sparseness > 1 else asked).nprobe is None,
        tail_margin=math.inf if is_unlimited or knobs.tail_margin is None else knobs.tail_margin,
        ef_search=knobs.ef_search and min(knobs.ef_search, scope.num_lists),
        remote=remote if is_measured else math.inf,
    )
    # A shortlist that the caller or a tuning has chosen stays as it is.
    fixed = asked.given() | settings.tuned.knobs.given()
    names = {SHORTLISTS[stage.by] for stage in stages} | {"" if scope.is_exact else "aq_shortlist"}
    retries = [*_longer(scan, stages, scope.allowed)] if stages and names.isdisjoint(fixed) else []
    if scope.sphere and not retries:  # see `Searcher._retried`
        retries, remote = [Plan(scan, stages)], remote + _FURTHER * scope.sphere
    return Plan(scan, stages, tuple(retries), remote)


def _longer(scan: Scan, stages: tuple[Stage, ...], size: int) -> Iterator[Plan]:
    """Plans with ever longer shortlists, of up to `size` rows."""
    *earlier, last = stages
    for _ in range(_LONGER_TRIES):
        if last.keep < scan.keep < size:
            earlier = [
                stage._replace(keep=min(sizes.WIDER * stage.keep, size)) for stage in earlier
            ]
            scan = scan._replace(keep=min(sizes.WIDER * scan.keep, size))
            yield Plan(scan, (*earlier, last))


def _stages(
    settings: Settings, scope: Scope, k: int, knobs: Any, asked: Knobs
) -> tuple[int, tuple[Stage, ...]]:
    """How many candidates the scan keeps, and the stages of the route that these settings mean."""
    size = max(scope.allowed, 1)
    last = min(max(knobs.exact_shortlist, k) if scope.is_exact else k, size)
    first = min(max(knobs.aq_shortlist, last), size)
    # With originals, the model takes part only if the caller asks it to narrow a longer list.
    has_model = (asked.pair_shortlist or 0) > last if scope.is_exact else knobs.pair_shortlist > 0
    for_model = min(max(knobs.pair_shortlist, last), first) * (has_model and not scope.is_refined)
    # Straight before the originals, a shallow decoder would take as long as those that it spares.
    has_middle = scope.middle and (has_model or not scope.is_exact or scope.middle == "pairwise")
    inputs = {  # how many candidates each stage is given, or 0 if it has nothing to do
        By.MIDDLE: first if has_middle and for_model < first else 0,
        By.MODEL: for_model,
        By.REFINEMENT: first * (scope.is_refined and not scope.is_exact),
        By.ORIGINALS: last * scope.is_exact,
    }
    route = [by for by in By if inputs[by]]
    # The margin was measured on the middle decoder's costs, if the index has that decoder.
    is_pruned = knobs.pair_shortlist <= settings.measured.longest_pruned(scope.size)
    is_pruned &= (By.MIDDLE in route) == bool(scope.middle)
    margins = {By.MODEL: settings.measured.margin if is_pruned else None}
    keep, *keeps = *(inputs[by] for by in route), k if scope.is_exact else last
    return keep, tuple(Stage(by, n, margins.get(by)) for by, n in zip(route, keeps, strict=True))


def widened(settings: Settings, scope: Scope, k: int) -> Knobs:
    """Returns the measured or tuned settings, widened for a large `k` or a narrow filter."""
    knobs: Any = settings.for_size(scope.size)
    tuned, allowed = settings.tuned, max(scope.allowed, 1)
    sparseness, more_results = scope.sparseness, max(0, k - tuned.shortlist_k)
    least = 0 if k <= tuned.k else scope.num_lists * _ROWS_PER_RESULT * k / allowed
    nprobe = max(knobs.nprobe * sparseness, least)
    # A measured shortlist keeps its proportion to k, up to the paper's 4 to 1.
    for_model, is_measured = knobs.pair_shortlist, settings.measured.pruned_up_to
    per_result = min(4.0, max(1.5, for_model / USUAL_K)) if is_measured else 1.5
    # Originals also find the neighbours that are coded badly, which tend to lie in later lists.
    longer = 2 if scope.is_exact and not (tuned.is_exact or scope.is_refined) else 1
    return knobs._replace(
        nprobe=math.ceil(nprobe),
        aq_shortlist=knobs.aq_shortlist + 4 * more_results,
        pair_shortlist=for_model and for_model + int(per_result * more_results),
        ef_search=knobs.ef_search and math.ceil(knobs.ef_search * nprobe / knobs.nprobe),
        exact_shortlist=knobs.exact_shortlist * max(k, tuned.exact_k) // tuned.exact_k,
        patience=knobs.patience and math.ceil(knobs.patience * sparseness * longer),
    )
