"""The knobs of a search, and how their defaults follow the index and the query."""

import dataclasses
import functools
import math
from typing import Any

from qinco2_jax import limits
from qinco2_jax.errors import InputError

KNOBS = ("nprobe", "aq_shortlist", "pair_shortlist", "ef_search")

_ROWS_PER_RESULT = 32  # the fewest that the default nprobe scans
_CROWDING = 0.25  # shortlists grow as this power of the index's size


@dataclasses.dataclass(frozen=True)
class Settings:
    """`KNOBS` and `exact_shortlist` are those of `Index.search`.

    Attributes:
        suited_k: The largest k for which the shortlists need not grow.
        suited_size: The same for the index's size. 0 means any.
        margin: How far behind the k-th candidate another may lag, and still go to the network.
        pruned_up_to: The longest `pair_shortlist` that the margin cuts.
    """

    nprobe: int
    aq_shortlist: int
    pair_shortlist: int
    ef_search: int | None = None
    exact_shortlist: int = 160
    suited_k: int = 10
    suited_size: int = 0
    margin: float | None = None
    pruned_up_to: int = 0

    def as_arguments(self) -> dict[str, int | None]:
        """The keyword arguments of `Index.search`."""
        return {name: getattr(self, name) for name in KNOBS}

    def for_size(self, size: int) -> "Settings":
        """These defaults for an index of `size` vectors, in which more rivals crowd a neighbour."""
        if not self.suited_size:
            return self
        growth = max(1.0, size / self.suited_size) ** _CROWDING
        names = ("aq_shortlist", "pair_shortlist", "exact_shortlist", "pruned_up_to")
        grown: dict[str, Any] = {name: round(growth * getattr(self, name)) for name in names}
        return dataclasses.replace(self, suited_size=0, **grown)

    def widened(self, k: int, num_lists: int, size: int, allowed: int) -> "Settings":
        """These defaults, for `k` results among `allowed` of an index's `size` vectors."""
        allowed, extra = max(allowed, 1), max(0, k - self.suited_k)
        for_filter = self.nprobe * size / allowed
        for_results = num_lists * _ROWS_PER_RESULT * k / allowed
        nprobe = max(self.nprobe, for_filter, for_results)
        # A calibrated shortlist keeps its proportion to k, up to the paper's 4 to 1.
        per_result = min(4.0, max(1.5, self.pair_shortlist / 10)) if self.pruned_up_to else 1.5
        return dataclasses.replace(
            self,
            nprobe=math.ceil(nprobe),
            aq_shortlist=self.aq_shortlist + 4 * extra,
            pair_shortlist=self.pair_shortlist and self.pair_shortlist + int(per_result * extra),
            ef_search=self.ef_search and math.ceil(self.ef_search * nprobe / self.nprobe),
            exact_shortlist=self.exact_shortlist * max(k, 10) // 10,
        )

    def overridden(self, has_pairs: bool, **given: int | None) -> "Settings":
        """With the caller's values, checked."""
        values: dict[str, Any] = {
            name: limits.check_int(name, value, 0 if name == "pair_shortlist" else 1)
            for name, value in given.items()
            if value is not None
        }
        if "nprobe" in values:
            values.setdefault("ef_search", None)
        if "aq_shortlist" in values and self.pair_shortlist and not has_pairs:
            values.setdefault("pair_shortlist", values["aq_shortlist"])  # or it would do nothing
        if "pair_shortlist" in values:
            values.setdefault("aq_shortlist", max(self.aq_shortlist, values["pair_shortlist"]))
        return dataclasses.replace(self, **values)


# Both are remembered, since they would otherwise take a fifth of a quick query's time.
@functools.lru_cache(256, typed=True)
def resolve(
    defaults: Settings,
    has_pairs: bool,
    is_exact: bool,
    k: int,
    num_lists: int,
    size: int,
    allowed: int,
    *given: int | None,
) -> Settings:
    """The settings of one call. `given` has the caller's `KNOBS` and `exact_shortlist`."""
    knobs = dict(zip((*KNOBS, "exact_shortlist"), given, strict=True))
    settings = defaults.for_size(size).widened(k, num_lists, size, allowed)
    settings = settings.overridden(has_pairs, **knobs)
    if not is_exact:
        if knobs["exact_shortlist"] is not None:
            raise InputError("exact_shortlist needs originals to re-rank with.")
        return settings
    length = min(max(settings.exact_shortlist, k), max(allowed, 1))
    for_network = settings.pair_shortlist if (knobs["pair_shortlist"] or 0) > length else 0
    return dataclasses.replace(settings, exact_shortlist=length, pair_shortlist=for_network)


@functools.lru_cache(256)
def bounded(settings: Settings, k: int, num_lists: int, size: int) -> Settings:
    """No shortlist below `k`, and nothing beyond what exists."""
    aq_shortlist, pair_shortlist = min(max(settings.aq_shortlist, k), size), settings.pair_shortlist
    return dataclasses.replace(
        settings,
        nprobe=min(settings.nprobe, num_lists),
        aq_shortlist=aq_shortlist,
        pair_shortlist=pair_shortlist and min(max(pair_shortlist, k), aq_shortlist),
        ef_search=settings.ef_search and min(settings.ef_search, num_lists),
        margin=settings.margin if pair_shortlist <= settings.pruned_up_to else None,
    )
