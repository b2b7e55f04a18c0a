"""Turns an index's settings and a call's arguments into a plan, which the searcher follows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from qinco2_jax.errors import InputError
from qinco2_jax.search import sizes
from qinco2_jax.search.query.routes import SHORTLISTS, By
from qinco2_jax.search.store.settings import USUAL_K, Knobs, Settings
from qinco2_jax.search.store.tables import Tables

_LONGER_TRIES = 3
_FURTHER = 0.1  # a cosine must be lower by half of this before lengthening the query gains anything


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
    """The scan's limits, which the compiled library takes as they are, and what follows the scan.

    Attributes:
        nprobe: The lists that are always scanned.
        keep: The candidates that the scan passes on.
        k: The scan counts a list as useful if it adds to the best `k`.
        patience: It goes on until so many lists in a row were of no use. 0 stops at `nprobe`.
        fills: Whether it goes on in any case, until it has `k` candidates.
        tail_margin: See `Index.search`. Infinity sums every row in full.
        ef_search: The width of the search for lists, if they have a graph.
        remote: A query is far more patient if its second list costs more. See `Measured`.
        stages: The re-rankings.
        retries: The plans that a doubtful query follows in turn, until its results settle.
        doubt: A query is doubtful if its second list costs more, or its shortlist ends among near
            copies. The measured shortlists say little about it.
    """

    nprobe: int
    keep: int
    k: int = USUAL_K
    patience: int = 0
    fills: bool = False
    tail_margin: float = math.inf
    ef_search: int | None = None
    remote: float = math.inf
    stages: tuple[Stage, ...] = ()
    retries: tuple["Plan", ...] = ()
    doubt: float = math.inf


def make_plan(
    tables: Tables,
    settings: Settings,
    size: int,
    allowed: int,
    is_exact: bool,
    k: int,
    *values: Any,
) -> Plan:
    """The plan for `k` results. A shortlist is never below `k`, or beyond what exists.

    Args:
        tables: The index's tables.
        settings: Its settings.
        size: How many vectors it has.
        allowed: How many of them a filter passes.
        is_exact: Whether the caller has given the originals.
        k: Results for each query.
        *values: The call's own `Knobs`.
    """
    own, allowed, num_lists = Knobs(*values).checked(), max(allowed, 1), tables.num_lists
    if own.exact_shortlist is not None and not is_exact:
        raise InputError("exact_shortlist needs originals to re-rank with.")
    sparseness, middle = max(1.0, size / allowed), tables.decoders.middle
    asked = settings.chosen.probing_more(sparseness)._replace(**own.given())
    is_finer = is_exact and not tables.refinement
    knobs: Any = settings.widened(size, k, sparseness, num_lists / allowed, is_finer)
    knobs = knobs.overridden(asked, bool(middle))
    inputs = _stages(tables, knobs, asked, allowed, is_exact, k)
    keep, *keeps = *inputs.values(), k if is_exact else min(k, allowed)
    # The margin was measured on the middle decoder's costs, if the index has that decoder.
    is_pruned = knobs.pair_shortlist <= settings.measured.longest_pruned(size)
    is_pruned &= (By.MIDDLE in inputs) == bool(middle)
    margins = {By.MODEL: settings.measured.margin if is_pruned else None}
    is_unlimited = (asked.nprobe or 0) >= num_lists and asked.tail_margin is None
    is_measured = asked.nprobe is None and asked.patience is None and not settings.tuned.k
    remote = math.inf if settings.measured.remote is None else settings.measured.remote
    plan = Plan(
        nprobe=min(knobs.nprobe, num_lists),
        keep=keep,
        k=min(max(k, USUAL_K) if knobs.patience else k, keep),
        patience=min(knobs.patience or 0, num_lists),
        fills=(own if sparseness > 1 else asked).nprobe is None,
        tail_margin=math.inf if is_unlimited or knobs.tail_margin is None else knobs.tail_margin,
        ef_search=knobs.ef_search and min(knobs.ef_search, num_lists),
        remote=remote if is_measured else math.inf,
        stages=tuple(map(Stage, inputs, keeps, map(margins.get, inputs))),
    )
    # A shortlist that the caller or a tuning has chosen stays as it is.
    names = {SHORTLISTS[by] for by in inputs} | {"" if is_exact else "aq_shortlist"}
    is_open = inputs and names.isdisjoint(asked.given() | settings.tuned.knobs.given())
    retries = tuple(_longer(plan, allowed)) if is_open else ()
    if tables.sphere and not retries:  # see `Searcher._retried`
        retries, remote = (plan,), remote + _FURTHER * tables.sphere
    return plan._replace(retries=retries, doubt=remote)


def _stages(
    tables: Tables, knobs: Any, asked: Knobs, allowed: int, is_exact: bool, k: int
) -> dict[By, int]:
    """The stages of the route that these settings mean, and how many candidates each is given."""
    middle, is_refined = tables.decoders.middle, bool(tables.refinement)
    last = min(max(knobs.exact_shortlist, k) if is_exact else k, allowed)
    first = min(max(knobs.aq_shortlist, last), allowed)
    # With originals, the model takes part only if the caller asks it to narrow a longer list.
    has_model = (asked.pair_shortlist or 0) > last if is_exact else knobs.pair_shortlist > 0
    for_model = min(max(knobs.pair_shortlist, last), first) * (has_model and not is_refined)
    # Straight before the originals, a shallow decoder would take as long as those that it spares.
    has_middle = middle and (has_model or not is_exact or middle == "pairwise")
    inputs = {
        By.MIDDLE: first if has_middle and for_model < first else 0,
        By.MODEL: for_model,
        By.REFINEMENT: first * (is_refined and not is_exact),
        By.ORIGINALS: last * is_exact,
    }
    return {by: count for by, count in inputs.items() if count}


def _longer(plan: Plan, size: int) -> Iterator[Plan]:
    """Plans with ever longer shortlists, of up to `size` rows."""
    *earlier, last = plan.stages
    for _ in range(_LONGER_TRIES):
        if last.keep < plan.keep < size:
            earlier = [own._replace(keep=min(sizes.WIDER * own.keep, size)) for own in earlier]
            plan = plan._replace(keep=min(sizes.WIDER * plan.keep, size), stages=(*earlier, last))
            yield plan
