"""From an index's defaults and a call's arguments to one plan, which is then only followed."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

from qinco2_jax import limits
from qinco2_jax.errors import InputError
from qinco2_jax.search.store.settings import Settings

_ROWS_PER_RESULT = 32  # the fewest that the default nprobe scans
_LONGEST_IN_A_CROWD = 64  # times the usual shortlist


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
        middle: The name of its decoder between the scan and the network, if it has one.
        is_refined: Whether it has refinement codes.
        size: Its vectors.
        allowed: How many of them a filter passes.
        is_exact: Whether the caller has given the originals.
    """

    num_lists: int
    middle: str | None
    is_refined: bool
    size: int
    allowed: int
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


class By(enum.Enum):
    """What a stage ranks by. The refinement codes can only follow the scan."""

    MIDDLE = enum.auto()
    MODEL = enum.auto()
    REFINEMENT = enum.auto()
    ORIGINALS = enum.auto()


class Stage(NamedTuple):
    """A re-ranking.

    Attributes:
        by: What gives its costs.
        keep: The candidates that it passes on.
        margin: It drops unseen those that lag further than this behind the last that it keeps.
    """

    by: By
    keep: int
    margin: float | None = None


class Plan(NamedTuple):
    """The scan, and the stages after it. Among near copies, the scan may keep up to `longest`."""

    scan: Scan
    stages: tuple[Stage, ...] = ()
    longest: int = 0


NO_KNOBS = Knobs()


def make_plan(defaults: Settings, scope: Scope, k: int, knobs: Knobs) -> Plan:
    """The plan for `k` results. A shortlist is never below `k`, or beyond what exists."""
    try:
        return _plan(defaults, scope, k, *knobs)
    except TypeError:  # the cache cannot hash some value
        _checked(knobs)
        raise


@functools.lru_cache(256, typed=True)  # it would otherwise take a fifth of a quick query's time
def _plan(defaults: Settings, scope: Scope, k: int, *given: Any) -> Plan:
    knobs = _checked(Knobs(*given))
    if knobs.exact_shortlist is not None and not scope.is_exact:
        raise InputError("exact_shortlist needs originals to re-rank with.")
    settings = _overridden(widened(defaults.for_size(scope.size), scope, k), scope, knobs)
    keep, stages = _stages(settings, scope, k, knobs)
    is_unlimited = (knobs.nprobe or 0) >= scope.num_lists and knobs.tail_margin is None
    margin = math.inf if is_unlimited or settings.tail_margin is None else settings.tail_margin
    scan = Scan(
        nprobe=min(settings.nprobe, scope.num_lists),
        keep=keep,
        k=min(max(k, 10), keep) if settings.patience else min(k, keep),
        patience=min(settings.patience or 0, scope.num_lists),
        fills=knobs.nprobe is None,
        tail_margin=float(margin),
        ef_search=settings.ef_search and min(settings.ef_search, scope.num_lists),
    )
    # A shortlist that the caller or a tuning has chosen stays as it is.
    may_grow = stages == (Stage(By.ORIGINALS, k),) and not knobs.exact_shortlist and keep >= 2 * k
    longest = min(_LONGEST_IN_A_CROWD * keep, scope.allowed)
    return Plan(scan, stages, longest if may_grow and not defaults.is_tuned_exact else 0)


def _stages(
    settings: Settings, scope: Scope, k: int, knobs: Knobs
) -> tuple[int, tuple[Stage, ...]]:
    """How many candidates the scan keeps, and its stages, which are chosen from last to first."""
    size, stages, needed, for_model = (
        max(scope.allowed, 1),
        list[Stage](),
        k,
        settings.pair_shortlist,
    )
    if scope.is_exact:
        stages.append(Stage(By.ORIGINALS, k))
        needed = max(settings.exact_shortlist, k)
        for_model = for_model if (knobs.pair_shortlist or 0) > min(needed, size) else 0
    needed, most = min(needed, size), min(max(settings.aq_shortlist, needed), size)
    if scope.is_refined:
        return (needed, tuple(stages)) if stages else (most, (Stage(By.REFINEMENT, needed),))
    margin = settings.margin if for_model <= settings.pruned_up_to else None
    for_model = for_model and min(max(for_model, needed), most)
    # Reading an original takes no longer than the shallow decoder would to spare it.
    is_spared = scope.middle == "shallow" and scope.is_exact and not for_model
    has_middle = scope.middle is not None and for_model < most and not is_spared
    if for_model:
        # The margin was measured on the costs of the stage before the network.
        stages.append(Stage(By.MODEL, needed, margin if has_middle or not scope.middle else None))
        needed = for_model
    if has_middle:
        stages.append(Stage(By.MIDDLE, needed))
        needed = most
    return needed, tuple(reversed(stages))


def widened(defaults: Settings, scope: Scope, k: int) -> Settings:
    """The defaults for `k` results among the vectors that `scope` allows."""
    allowed, extra = max(scope.allowed, 1), max(0, k - defaults.suited_k)
    sparseness = max(1.0, scope.size / allowed)
    least = 0 if k <= defaults.tuned_k else scope.num_lists * _ROWS_PER_RESULT * k / allowed
    nprobe = max(defaults.nprobe * sparseness, least)
    # A measured shortlist keeps its proportion to k, up to the paper's 4 to 1.
    for_network = defaults.pair_shortlist
    per_result = min(4.0, max(1.5, for_network / 10)) if defaults.pruned_up_to else 1.5
    # Originals also find the neighbours that are coded badly, which tend to lie in later lists.
    longer = 2 if scope.is_exact and not (defaults.is_tuned_exact or scope.is_refined) else 1
    return dataclasses.replace(
        defaults,
        nprobe=math.ceil(nprobe),
        aq_shortlist=defaults.aq_shortlist + 4 * extra,
        pair_shortlist=for_network and for_network + int(per_result * extra),
        ef_search=defaults.ef_search and math.ceil(defaults.ef_search * nprobe / defaults.nprobe),
        exact_shortlist=defaults.exact_shortlist * max(k, defaults.exact_k) // defaults.exact_k,
        patience=defaults.patience and math.ceil(defaults.patience * sparseness * longer),
    )


def _checked(knobs: Knobs) -> Knobs:
    """With Python's own numbers."""

    def checked(name: str, value: Any) -> Any:
        if name == "tail_margin":
            return limits.check_float(name, value, 0, math.inf)
        return limits.check_int(name, value, 0 if name in ("pair_shortlist", "patience") else 1)

    return Knobs(**{n: checked(n, v) for n, v in knobs._asdict().items() if v is not None})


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
