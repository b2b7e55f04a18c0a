"""An index's default settings, and how they follow its size."""

import dataclasses
from typing import Any

KNOBS = ("nprobe", "aq_shortlist", "pair_shortlist", "ef_search", "patience", "tail_margin")

LEAST_PATIENCE = 8
# Defaults that were measured on fewer vectors say little about an index of many more.
SMALL_SAMPLE = 20_000

_CROWDING = 0.25  # shortlists grow as this power of the index's size


@dataclasses.dataclass(frozen=True)
class Settings:
    """`KNOBS` and `exact_shortlist` are those of `Index.search`.

    Attributes:
        suited_k: The largest k for which the shortlists need not grow.
        suited_size: The same for the index's size. 0 means any.
        margin: How far behind the k-th candidate another may lag, and still go to the network.
        pruned_up_to: The longest `pair_shortlist` that the margin cuts.
        exact_k: The largest k for which `exact_shortlist` need not grow.
        tuned_k: The k for which `tune` chose how many lists are probed, or 0.
        is_tuned_exact: Whether it chose that for a search with originals.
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
    patience: int | None = None
    tail_margin: float | None = None
    exact_k: int = 10
    tuned_k: int = 0
    is_tuned_exact: bool = False

    def as_arguments(self) -> dict[str, Any]:
        """The keyword arguments of `Index.search`."""
        return {name: getattr(self, name) for name in KNOBS}

    def for_size(self, size: int) -> "Settings":
        """These defaults for an index of `size` vectors.

        In a larger one more rivals crowd a neighbour, so the shortlists grow. But the neighbours
        are nearer, and so lie in fewer lists.
        """
        if not self.suited_size:
            return self
        growth = max(1.0, size / self.suited_size) ** _CROWDING
        names = ("aq_shortlist", "pair_shortlist", "exact_shortlist", "pruned_up_to")
        grown: dict[str, Any] = {name: round(growth * getattr(self, name)) for name in names}
        if self.patience and self.suited_size >= SMALL_SAMPLE:
            least = min(self.patience, 4 * LEAST_PATIENCE)
            grown["nprobe"] = grown["patience"] = max(least, round(self.patience / growth))
        return dataclasses.replace(self, suited_size=0, **grown)
