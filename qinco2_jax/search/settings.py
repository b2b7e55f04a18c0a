"""The knobs of a search, and their defaults."""

import dataclasses
import math
from typing import Any

from qinco2_jax import limits

_ROWS_PER_RESULT = 32  # the fewest that the default nprobe scans


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `Index.search`."""

    nprobe: int
    aq_shortlist: int
    pair_shortlist: int
    ef_search: int | None = None
    suited_k: int = 10  # the largest k for which the shortlists need not grow

    @classmethod
    def untuned(cls, nprobe: int, num_steps: int) -> "Settings":
        """Longer codes need longer shortlists, since the cheap decoders fall further behind."""
        return cls(nprobe, aq_shortlist=8 * num_steps, pair_shortlist=2 * num_steps)

    def as_arguments(self) -> dict[str, int | None]:
        """The keyword arguments of `Index.search`."""
        return {name: value for name, value in vars(self).items() if name != "suited_k"}

    def widened(self, k: int, num_lists: int, size: int, allowed: int) -> "Settings":
        """These defaults, for `k` results among `allowed` of an index's `size` vectors."""
        allowed, extra = max(allowed, 1), max(0, k - self.suited_k)
        for_filter = self.nprobe * size / allowed
        for_results = num_lists * _ROWS_PER_RESULT * k / allowed
        nprobe = max(self.nprobe, for_filter, for_results)
        return Settings(
            math.ceil(nprobe),
            self.aq_shortlist + 4 * extra,
            self.pair_shortlist and self.pair_shortlist + 3 * extra // 2,
            self.ef_search and math.ceil(self.ef_search * nprobe / self.nprobe),
        )

    def overridden(self, **given: int | None) -> "Settings":
        """With the caller's values, checked."""
        values: dict[str, Any] = {
            name: limits.check_int(name, value, 0 if name == "pair_shortlist" else 1)
            for name, value in given.items()
            if value is not None
        }
        if "nprobe" in values:
            values.setdefault("ef_search", None)
        if "pair_shortlist" in values:
            values.setdefault("aq_shortlist", max(self.aq_shortlist, values["pair_shortlist"]))
        return dataclasses.replace(self, **values)

    def bounded(self, k: int, num_lists: int, size: int) -> "Settings":
        """No shortlist below `k`, and nothing beyond what exists."""
        aq_shortlist = min(max(self.aq_shortlist, k), size)
        return Settings(
            min(self.nprobe, num_lists),
            aq_shortlist,
            self.pair_shortlist and min(max(self.pair_shortlist, k), aq_shortlist),
            self.ef_search and min(self.ef_search, num_lists),
        )
