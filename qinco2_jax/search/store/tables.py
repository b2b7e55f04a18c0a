"""The part of an index that does not grow with it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from qinco2_jax.codec.model import Model
from qinco2_jax.host import batches
from qinco2_jax.search.score.columns import ZERO_VECTOR, Coded, Columns, Formula
from qinco2_jax.search.score.decoders import Decoders, split_codes
from qinco2_jax.search.score.metric import Metric, metric_for
from qinco2_jax.search.store.lists import HEAD_CODES, Entries, Lists, Numbers

Vectors = Float[np.ndarray, "rows dim"]

NO_LEVELS = np.empty((0, ZERO_VECTOR), np.float32)

_SHORTEST_TAIL = 3  # skipping fewer codes saves the scan nothing


@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """How vectors become the entries of lists, and how those are decoded.

    Attributes:
        decoders: The model, and its cheaper stand-ins.
        columns: What an entry holds after its codes.
        usual_error: A squared error that few of the sample's approximations exceed.
        effort: The one that `add` encodes with, unless the caller chooses.
    """

    decoders: Decoders
    columns: Columns
    usual_error: float = 0.0
    effort: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """For the pickles of earlier releases, in which all was side by side."""
        if "decoders" not in state:
            names = {field.name for field in dataclasses.fields(Decoders)} & state.keys()
            decoders = Decoders(**{name: state[name] for name in names})
            formula = Formula(metric_for(state["metric"], decoders.model), None)
            state |= {"decoders": decoders, "columns": Columns(formula, NO_LEVELS, state["norms"])}
        Tables.__init__(
            self, **{f.name: state[f.name] for f in dataclasses.fields(Tables) if f.name in state}
        )

    @property
    def model(self) -> Model:
        """The quantizer."""
        return self.decoders.model

    @property
    def metric(self) -> Metric:
        """The index's."""
        return self.columns.formula.metric

    @property
    def num_lists(self) -> int:
        """How many inverted lists there are."""
        return len(self.decoders.coarse)

    @property
    def entry_width(self) -> int:
        """The columns that a list holds for each vector."""
        return self.model.config.num_steps + len(self.columns)

    @property
    def entry_dtype(self) -> np.dtype:
        """The type of a stored code."""
        return np.min_scalar_type(self.model.config.codebook_size - 1)

    def empty_lists(self) -> Lists:
        """Lists in the layout that the scan is fastest on."""
        tail = self.model.config.num_steps - HEAD_CODES
        tail_width = tail if tail >= _SHORTEST_TAIL else 0
        return Lists.empty(self.num_lists, self.entry_width, tail_width, self.entry_dtype)

    def decoded_if_needed(self, codes: Entries) -> Vectors | None:
        """What the model's codes decode to, unless `entries` can do without."""
        config, is_calibrated = self.model.config, self.columns.formula.calibration is not None
        if config.num_lists and not (config.has_network and is_calibrated):
            return None
        return batches.decode_dataset(self.model, codes, progress=False)

    def entries(
        self, codes: Entries, originals: Vectors | None, decoded: Vectors | None
    ) -> tuple[Numbers, Entries]:
        """The list and the entry of each of the model's codes.

        Args:
            codes: Whole codes.
            originals: Their vectors as they were encoded, if those are known.
            decoded: The result of `decoded_if_needed`.
        """
        decoders = self.decoders
        lists, steps = split_codes(self.model, decoders.coarse, codes, decoded)
        columns = self.columns.encode(Coded.of(decoders, lists, steps, decoded, originals))
        entries = np.hstack([steps, columns], dtype=self.entry_dtype, casting="unsafe")
        if self.metric.ignores_length and originals is not None:
            entries[~originals.any(axis=1), -1] = ZERO_VECTOR
        return lists.astype(np.int32), entries

    def is_zero(self, entries: Entries) -> Bool[np.ndarray, "..."]:
        """Which entries are marked as zero vectors, which only cosine has to know."""
        return (entries[..., -1] == ZERO_VECTOR) & self.metric.ignores_length

    def approximate(self, lists: Numbers, entries: Entries) -> Vectors:
        """Entries decoded as well as can be without the network."""
        decoders, offsets = self.decoders, self.decoders.offsets(entries)
        offsets += decoders.corrections(lists, entries, offsets)
        return self._with_zeros(offsets + decoders.bases[lists] + decoders.mean, entries)

    def decode(self, lists: Numbers, entries: Entries) -> Vectors:
        """Entries decoded by the model."""
        return self._with_zeros(self.decoders.decode(lists, entries), entries)

    def _with_zeros(self, vectors: Vectors, entries: Entries) -> Vectors:
        vectors[self.is_zero(entries)] = 0
        return vectors
