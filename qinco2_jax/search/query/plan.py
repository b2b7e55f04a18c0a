"""From an index's defaults and a call's arguments to one plan, which the stages then follow."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

from qinco2_jax import limits
from qinco2_jax.errors import InputError
from qinco2_jax.search.store.settings import Settings

_ROWS_PER_RESULT = 32  # the fewest that the default nprobe scans


class Knobs(NamedTuple):
    """The arguments of `Index.search`, with None where the caller gave none."""

    nprobe: int | None = None
    aq_shortlist: int | None = None
    pair_shortlist: int | None = None
    ef_search: int | None = None
    patience: int | None = None
    tail_margin: float | None = None
    exact_shortlist: int | None = None


class Scope(NamedTuple):
    """What is searched.

    Attributes:
        num_lists: The index's.
        size: Its vectors.
        allowed: How many of them a filter passes.
        middle: The stage between the scan and the network, if there is one.
        is_exact: Whether the caller has given the originals.
    """

    num_lists: int
    size: int
    allowed: int
    middle: str | None
    is_exact: bool = False


class Scan(NamedTuple):
    """The first stage.

    Attributes:
        nprobe: The lists that are always scanned.
        keep: The candidates that it passes on.
        k: The scan counts a list as useful if it adds to the best `k`.
        patience: It goes on until so many lists in a row were of no use. 0 stops at `nprobe`.
        fills: Whether it goes on in any case, until it has `k` candidates.
        tail_margin: See `Index.search`. Infinity sums every row in full.
        ef_search: The width of the search for lists, if they have a graph.
    """

    nprobe: int
    keep: int
    k: int = 10
    patience: int = 0
    fills: bool = False
    tail_margin: float = math.inf
    ef_search: int | None = None


class Step(NamedTuple):
    """A re-ranking.

    Attributes:
        stage: Its name in `stages.py`.
        keep: The candidates that it passes on.
        margin: It drops unseen those that lag further than this behind the last that it keeps.
    """

    stage: str
    keep: int
    margin: float | None = None


class Plan(NamedTuple):
    """Each stage of one call, in order."""

    scan: Scan
    steps: tuple[Step, ...] = ()


def make_plan(defaults: Settings, scope: Scope, k: int, knobs: Knobs) -> Plan:
    """The plan for `k` results. A shortlist is never below `k`, or beyond what exists."""
    for name, value in zip(Knobs._fields, knobs, strict=True):
        if value is not None and name == "tail_margin":
            limits.check_float(name, value, 0, math.inf)
        elif value is not None:
            limits.check_int(name, value, 0 if name in ("pair_shortlist", "patience") else 1)
    if knobs.exact_shortlist is not None and not scope.is_exact:
        raise InputError("exact_shortlist needs originals to re-rank with.")
    return _plan(defaults, scope, k, knobs)


@functools.lru_cache(256)  # it would otherwise take a fifth of a quick query's time
def _plan(defaults: Settings, scope: Scope, k: int, knobs: Knobs) -> Plan:
    settings = _overridden(widened(defaults.for_size(scope.size), scope, k), scope, knobs)
    size, last, for_network = max(scope.allowed, 1), k, settings.pair_shortlist
    steps = []
    if scope.is_exact:
        last = min(max(settings.exact_shortlist, k), size)
        for_network = for_network if (knobs.pair_shortlist or 0) > last else 0
        steps.append(Step("originals", k))
    margin = settings.margin if for_network <= settings.pruned_up_to else None
    keep, last = min(max(settings.aq_shortlist, last), size), min(last, size)
    for_network = for_network and min(max(for_network, last), keep)
    # Reading an original takes no longer than the shallow decoder would to spare it.
    is_spared = scope.middle == "shallow" and scope.is_exact and not for_network
    has_middle = scope.middle and for_network < keep and not is_spared
    if for_network:
        # The margin was measured on the costs of the stage before the network.
        steps.insert(0, Step("network", last, margin if has_middle or not scope.middle else None))
    if scope.middle and has_middle:
        steps.insert(0, Step(scope.middle, for_network or last))
    else:
        keep = for_network or last
    is_unlimited = (knobs.nprobe or 0) >= scope.num_lists and knobs.tail_margin is None
    scan = Scan(
        nprobe=min(settings.nprobe, scope.num_lists),
        keep=keep,
        k=min(max(k, 10), keep) if settings.patience else min(k, keep),
        patience=min(settings.patience or 0, scope.num_lists),
        fills=knobs.nprobe is None,
        tail_margin=math.inf
        if is_unlimited or settings.tail_margin is None
        else float(settings.tail_margin),
        ef_search=settings.ef_search and min(settings.ef_search, scope.num_lists),
    )
    return Plan(scan, tuple(steps))


def widened(defaults: Settings, scope: Scope, k: int) -> Settings:
    """The defaults for `k` results among the vectors that `scope` allows."""
    allowed, extra = max(scope.allowed, 1), max(0, k - defaults.suited_k)
    sparseness = max(1.0, scope.size / allowed)
    nprobe = max(defaults.nprobe * sparseness, scope.num_lists * _ROWS_PER_RESULT * k / allowed)
    # A measured shortlist keeps its proportion to k, up to the paper's 4 to 1.
    for_network = defaults.pair_shortlist
    per_result = min(4.0, max(1.5, for_network / 10)) if defaults.pruned_up_to else 1.5
    return dataclasses.replace(
        defaults,
        nprobe=math.ceil(nprobe),
        aq_shortlist=defaults.aq_shortlist + 4 * extra,
        pair_shortlist=for_network and for_network + int(per_result * extra),
        ef_search=defaults.ef_search and math.ceil(defaults.ef_search * nprobe / defaults.nprobe),
        exact_shortlist=defaults.exact_shortlist * max(k, 10) // 10,
        # Originals also find the neighbours that are coded badly, which tend to lie in later lists.
        patience=defaults.patience
        and math.ceil(defaults.patience * sparseness * (1 + scope.is_exact)),
    )


def _overridden(settings: Settings, scope: Scope, knobs: Knobs) -> Settings:
    values: dict[str, Any] = {n: v for n, v in knobs._asdict().items() if v is not None}
    if "nprobe" in values:
        values = {"ef_search": None, "patience": 0} | values
    elif values.get("patience"):
        values = {"ef_search": None, "nprobe": 1} | values
    if "aq_shortlist" in values and settings.pair_shortlist and not scope.middle:
        values.setdefault("pair_shortlist", values["aq_shortlist"])  # or it would do nothing
    if "pair_shortlist" in values:
        values.setdefault("aq_shortlist", max(settings.aq_shortlist, values["pair_shortlist"]))
    return dataclasses.replace(settings, **values)
