"""The part of an index that does not grow with it."""

import dataclasses
import functools

import numpy as np

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.search.native.header import C
from qinco2_jax.search.score.block import Block, Entries
from qinco2_jax.search.score.columns import Coded, Columns
from qinco2_jax.search.score.decoders import Decoders
from qinco2_jax.search.score.metric import Metric, Vectors
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.search.score.refinement import Refinement
from qinco2_jax.search.store.layout import Layout
from qinco2_jax.search.store.lists import Lists

_SHORTEST_TAIL = 3  # skipping fewer codes saves the scan nothing
_MISFIT = 4  # a vector fits the model badly if its error is so many times `usual_error`
_LONG = 2  # under "ip", a misfit is marked if it lies so many usual lengths from its centroid


def is_for_blocks(config: ModelConfig) -> bool:
    """Whether a model's codes are all product codes of 4 bits, which the fastest scan takes."""
    return config.network_steps == 0 and config.codebook_size <= 16


@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """How vectors become the rows of lists, and how those are decoded.

    Attributes:
        decoders: The model, and its cheaper stand-ins.
        columns: What an entry holds after its codes.
        refinement: How the refinement codes are made, if the rows have them.
        usual_error: A squared error that few of the sample's approximations exceed.
        effort: The effort that `add` encodes with, unless the caller chooses.
        rounds_centroids: Whether the lists are ranked by centroids that are rounded to bytes.
    """

    decoders: Decoders
    columns: Columns
    refinement: Refinement | None = None
    usual_error: float = 0.0
    effort: float | None = None
    rounds_centroids: bool = False

    @property
    def config(self) -> ModelConfig:
        """The model's config."""
        return self.decoders.weights.config

    @property
    def dim(self) -> int:
        """The vectors' dimension."""
        return self.decoders.weights.dim

    @property
    def metric(self) -> Metric:
        """The index's metric."""
        return self.columns.formula.metric

    @property
    def is_calibrated(self) -> bool:
        """Whether the ranking is the calibrated one."""
        return self.columns.formula.calibration is not None

    @property
    def sphere(self) -> float:
        """Under the calibrated cosine, the vectors' squared length. Otherwise 0."""
        return self.is_calibrated * self.metric.common_length**2

    @property
    def num_lists(self) -> int:
        """How many inverted lists there are."""
        return len(self.decoders.coarse)

    @functools.cached_property
    def layout(self) -> Layout:
        """The layout of the rows in a new index with these tables."""
        config, is_blocked = self.config, is_for_blocks(self.config)
        tail = 0 if is_blocked else config.num_steps - C.HEAD_CODES
        return Layout(
            width=config.num_steps + (0 if is_blocked else len(self.columns)),
            dtype=np.min_scalar_type(config.codebook_size - 1),
            num_tail=tail if tail >= _SHORTEST_TAIL else 0,
            is_blocked=is_blocked,
            has_words=is_blocked,
            refinement_bytes=self.refinement.row_bytes if self.refinement else 0,
            marks_long_rows=self.metric.is_product,
        )

    def empty_lists(self) -> Lists:
        """Lists without rows."""
        return Lists(self.layout, self.num_lists)

    @property
    def needs_decoded(self) -> bool:
        """Whether `rows` must be told what the model decodes its codes to."""
        is_used = self.is_calibrated or self.refinement is not None
        return not self.config.num_lists or (self.config.has_network and is_used)

    def rows(
        self, codes: Entries, originals: Vectors | None, decoded: Vectors | None
    ) -> tuple[Block, np.ndarray]:
        """The rows for the model's codes, with ids of 0, and which vectors fit the model badly.

        Args:
            codes: Whole codes.
            originals: Their vectors as they were encoded, if those are known.
            decoded: What they decode to, if `needs_decoded`.
        """
        lists, steps = self.decoders.split_codes(codes, decoded)
        coded = Coded.of(self.decoders, lists, steps, decoded, originals)
        columns, is_outside = self.columns.encode(coded)
        is_zero = is_misfit = np.zeros(len(codes), bool)
        if originals is not None:
            is_zero = self.metric.zero_rows(originals)
            errors = squares(coded.originals - coded.decoded)
            is_misfit = (errors > _MISFIT * (self.usual_error or np.inf)) & ~is_zero
        columns[is_zero, -1:] = C.ZERO_VECTOR
        is_long = is_misfit & self.metric.is_product
        if is_long.any():
            is_long &= squares(coded.originals) > (_LONG * self.metric.length) ** 2
        if self.layout.has_words:
            words = self.columns.words(coded, is_misfit, is_zero)
        else:
            words = np.zeros(len(codes), np.uint32)
            has_word = (is_outside & ~is_zero) | (is_misfit & self.is_calibrated) | is_long
            if len(few := has_word.nonzero()[0]):
                words[few] = self.columns.words(coded.take(few), is_misfit[few], is_zero[few])
        words[is_long] |= C.MARK
        entries = np.concatenate([steps, columns], 1, dtype=self.layout.dtype, casting="unsafe")
        finer = np.empty((len(codes), 0), np.uint8)
        finer = self.refinement.encode(self.columns.formula, coded) if self.refinement else finer
        ids = np.zeros(len(codes), np.int64)
        return Block(lists.astype(np.int32), ids, entries, words, finer), is_misfit

    def approximate(self, block: Block) -> Vectors:
        """Rows decoded from their main codes, as well as can be without the network."""
        decoders, offsets = self.decoders, self.decoders.offsets(block.entries)
        offsets += decoders.corrections(block.lists, block.entries, offsets)
        return self._with_zeros(offsets + decoders.bases[block.lists] + decoders.mean, block)

    def decode(self, block: Block) -> Vectors:
        """Rows decoded from their main codes by the model."""
        return self._with_zeros(self.decoders.decode(block.lists, block.entries), block)

    def reconstruct(self, block: Block) -> Vectors:
        """Decodes rows with their refinement codes if they have any, and otherwise by the model."""
        if self.refinement is None:
            return self.decode(block)
        offsets = self.decoders.offsets(block.entries) + self.refinement.decode(block.refinements)
        vectors = offsets + self.decoders.bases[block.lists] + self.decoders.mean
        return self._with_zeros(vectors, block)

    def _with_zeros(self, vectors: Vectors, block: Block) -> Vectors:
        vectors[self.columns.is_zero(block)] = 0
        return vectors
