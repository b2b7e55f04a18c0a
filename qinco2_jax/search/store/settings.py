"""An index's default settings: the measured ones, and the overrides of `tune` and the caller.

An override hides a measured value, and never changes it. So it can be taken off.
"""

import dataclasses
import math
from typing import Any, NamedTuple

from qinco2_jax import limits

USUAL_K = 10  # the number of results for which the defaults are measured
SAFE_PATIENCE = 32  # the least that a build chooses, since less would leave no room for chance

_SMALL_SAMPLE = 20_000  # defaults from fewer vectors say little about an index of many more
_ROWS_PER_RESULT = 32  # by default, the lists that are probed hold at least so many
_CROWDING = 0.25  # shortlists grow as this power of the index's size


class Knobs(NamedTuple):
    """The settings of `Index.search`, which describes them. None leaves one open."""

    nprobe: int | None = None
    aq_shortlist: int | None = None
    pair_shortlist: int | None = None
    ef_search: int | None = None
    patience: int | None = None
    tail_margin: float | None = None
    exact_shortlist: int | None = None

    def given(self) -> dict[str, Any]:
        """Returns the settings that are not None, by name."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def checked(self) -> "Knobs":
        """Returns a copy with plain Python numbers, and refuses a value that is out of range."""

        def check(name: str, value: Any) -> Any:
            if name == "tail_margin":
                return limits.check_float(name, value, 0, math.inf)
            return limits.check_int(name, value, 0 if name in ("pair_shortlist", "patience") else 1)

        return Knobs(**{name: check(name, value) for name, value in self.given().items()})

    def overridden(self, own: "Knobs", has_middle: bool) -> "Knobs":
        """Returns a copy with a caller's `own` values, and what those imply for the others."""
        values = own.given()
        if "nprobe" in values:
            values = {"ef_search": None, "patience": 0} | values
        elif values.get("patience"):
            values = {"ef_search": None, "nprobe": 1} | values
        if "aq_shortlist" in values and self.pair_shortlist and not has_middle:
            values.setdefault("pair_shortlist", values["aq_shortlist"])  # or it has no effect
        if "pair_shortlist" in values:
            values.setdefault("aq_shortlist", max(self.aq_shortlist or 0, values["pair_shortlist"]))
        return self._replace(**values)

    def probing_more(self, factor: float) -> "Knobs":
        """Returns a copy that looks at so many times the lists."""
        names = self.given().keys() & {"nprobe", "patience", "ef_search"}
        return self._replace(**{name: math.ceil(factor * getattr(self, name)) for name in names})

    def grown(self, suited: int, size: int) -> "Knobs":
        """Adapts settings that suit an index of `suited` vectors to one of `size` vectors.

        In a larger index more rivals crowd each neighbour, so the shortlists grow. But the
        neighbours are nearer to the query, and so lie in fewer lists.
        """
        growth, values = _growth(suited, size), {}
        for name in self.given().keys() & {"aq_shortlist", "pair_shortlist", "exact_shortlist"}:
            # A shortlist that held the whole sample must go on holding everything.
            share = min(getattr(self, name) / (suited or 1), 1)
            length = getattr(self, name) * growth ** (1 - share + share / _CROWDING)
            if name == "exact_shortlist":  # a small sample has too few rivals to show their growth
                length *= _growth(suited, min(size, _SMALL_SAMPLE))
            values[name] = round(length)
        if self.patience and suited >= _SMALL_SAMPLE:
            least = min(self.patience, SAFE_PATIENCE)
            values["nprobe"] = values["patience"] = max(least, round(self.patience / growth))
        return self._replace(**values)


class Measured(NamedTuple):
    """What a build found on its sample. Only `recalibrate` replaces it.

    Attributes:
        knobs: The cheapest settings that keep nearly all the true neighbours.
        size: The number of vectors that they were measured on. With 0, they suit any size.
        margin: How far a candidate may lag behind the k-th, and still go to the network.
        pruned_up_to: The longest `pair_shortlist` from which the margin drops candidates.
        recall: The share of the true ten that those settings found, if that was measured.
        remote: A cost that the sample's queries seldom had for their second nearest centroid. A
            query with a higher one is unlike them, so the measured settings say little about it.
    """

    knobs: Knobs
    size: int = 0
    margin: float | None = None
    pruned_up_to: int = 0
    recall: float | None = None
    remote: float | None = None

    def longest_pruned(self, size: int) -> int:
        """`pruned_up_to`, for an index of `size` vectors."""
        return round(self.pruned_up_to * _growth(self.size, size))


class Tuned(NamedTuple):
    """What `tune` chose. One call sets the shortlists either with originals or without them.

    Attributes:
        knobs: The settings.
        size: How many vectors the index held then.
        k: How many results the last call asked for, or 0 if there was none.
        is_exact: Whether that call had originals.
        shortlist_k: The largest k for which `aq_shortlist` and `pair_shortlist` need not grow.
        exact_k: The same for `exact_shortlist`.
        neighbors: How many true neighbours the last call counted.
        recall: The share of them that it found.
    """

    knobs: Knobs = Knobs()
    size: int = 0
    k: int = 0
    is_exact: bool = False
    shortlist_k: int = USUAL_K
    exact_k: int = USUAL_K
    neighbors: int = 0
    recall: float | None = None


@dataclasses.dataclass(frozen=True)
class Settings:
    """What was measured, what `tune` put over that, and what `configure` put over both."""

    measured: Measured
    tuned: Tuned = dataclasses.field(default_factory=Tuned)
    chosen: Knobs = dataclasses.field(default_factory=Knobs)

    def widened(
        self,
        size: int,
        k: int = 1,
        sparseness: float = 1.0,
        lists_per_row: float = 0.0,
        is_finer: bool = False,
    ) -> Knobs:
        """Returns the measured settings, overridden by the tuned ones, and widened for a search.

        Args:
            size: How many vectors the index has.
            k: Results for each query.
            sparseness: How many vectors there are for each that a filter passes.
            lists_per_row: And how many lists.
            is_finer: Whether originals re-rank, in an index without refinement codes.
        """
        tuned, measured = self.tuned, self.measured
        knobs: Any = measured.knobs.grown(measured.size, size)
        knobs = knobs._replace(**tuned.knobs.grown(tuned.size, size).given())
        least = _ROWS_PER_RESULT * k * lists_per_row * (k > tuned.k)
        nprobe, more_results = max(knobs.nprobe * sparseness, least), max(0, k - tuned.shortlist_k)
        # Originals also find the neighbours that are coded badly, which tend to lie in later lists.
        longer = 2 if is_finer and not tuned.is_exact else 1
        # A measured shortlist keeps its proportion to k, up to the paper's 4 to 1.
        for_model = knobs.pair_shortlist
        per_result = min(4.0, max(1.5, for_model / USUAL_K)) if measured.pruned_up_to else 1.5
        return knobs._replace(
            nprobe=math.ceil(nprobe),
            aq_shortlist=knobs.aq_shortlist + 4 * more_results,
            pair_shortlist=for_model and for_model + int(per_result * more_results),
            ef_search=knobs.ef_search and math.ceil(knobs.ef_search * nprobe / knobs.nprobe),
            exact_shortlist=knobs.exact_shortlist * max(k, tuned.exact_k) // tuned.exact_k,
            patience=knobs.patience and math.ceil(knobs.patience * sparseness * longer),
        )

    def after_tuning(self, new: Tuned) -> "Settings":
        """Returns settings in which the values of `new` replace any tuned or chosen before."""
        old, values = self.tuned, new.knobs.given()
        new = new._replace(
            knobs=old.knobs.grown(old.size, new.size)._replace(**values),
            shortlist_k=old.shortlist_k if new.is_exact else new.k,
            exact_k=new.k if new.is_exact else old.exact_k,
        )
        return Settings(self.measured, new, self.chosen._replace(**dict.fromkeys(values)))

    def configured(self, values: dict[str, Any], size: int, has_middle: bool) -> "Settings":
        """Returns settings with the caller's values, for an index of `size` vectors.

        None takes an override off. So does the value that the override hides, since a caller who
        puts back what they have read expects the search that they had.
        """
        for name in values:
            limits.check_choice("A setting of configure", name, Knobs._fields)
        # Tuned values were only measured together, so taking one off takes them all off.
        is_dropped = any(values.get(name, 0) is None for name in self.tuned.knobs.given())
        below = Settings(self.measured, Tuned() if is_dropped else self.tuned)
        chosen, hidden = self.chosen._replace(**values).checked(), below.widened(size)
        own = chosen.given().items()
        changes = Knobs(**dict(own - hidden.given().items()))
        is_enough = own <= hidden.overridden(changes, has_middle).given().items()
        return dataclasses.replace(below, chosen=changes if is_enough else chosen)

    def as_record(self) -> dict[str, Any]:
        """Returns the settings as the JSON record that an index file stores."""
        layers = {"measured": self.measured, "tuned": self.tuned}
        lower = {name: own._asdict() | {"knobs": own.knobs.given()} for name, own in layers.items()}  # type: ignore[attr-defined]
        return lower | {"chosen": self.chosen.given()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Settings":
        """Reads the settings from a record that `as_record` made."""
        measured, tuned = (
            record[n] | {"knobs": Knobs(**record[n]["knobs"])} for n in ("measured", "tuned")
        )
        return cls(Measured(**measured), Tuned(**tuned), Knobs(**record["chosen"]))


def _growth(suited: int, size: int) -> float:
    return max(1.0, size / suited) ** _CROWDING if suited else 1.0
