"""An index's ways to decode a code, from the cheapest to the network."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from qinco2_jax.decoders.additive import AdditiveDecoder
from qinco2_jax.decoders.pairwise import PairwiseDecoder
from qinco2_jax.decoders.shallow import ShallowDecoder
from qinco2_jax.errors import needing_packages
from qinco2_jax.host.weights import Weights
from qinco2_jax.search import sizes
from qinco2_jax.search.native import library
from qinco2_jax.search.native.library import Matrix
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.block import Entries, Numbers
from qinco2_jax.search.score.coarse import Coarse
from qinco2_jax.search.score.encoder import Encoder
from qinco2_jax.search.score.product import Product
from qinco2_jax.search.score.ranking import Offsets

if TYPE_CHECKING:
    from qinco2_jax.codec.model import Model

GREEDY_EFFORT = 0.02
MOST_CHECKED = 16  # originals that one search compares with their codes


@dataclasses.dataclass(frozen=True, eq=False)
class Decoders:
    """A vector is the model's mean, plus its list's base, plus an offset that its codes give.

    All is in the data's units. The methods take codes without their list's number, and ignore any
    columns after them.

    Attributes:
        weights: The model's weights, as NumPy arrays.
        coarse: The lists' centroids: an IVF model's own, or else k-means of the sample.
        additive: Stands in for the network's steps. Without a network it is the model's own.
        list_offsets: (lists, dim): a shift for each list, fitted together with `additive`.
        pairwise: If there is one, it corrects `additive`, from the codes and `centroid_codes`.
        centroid_codes: (lists, a few) RQ codes of the centroids, which pairs may use.
        shallow: If there is one, it corrects `additive` in place of `pairwise`.
    """

    weights: Weights
    coarse: Coarse
    additive: AdditiveDecoder
    list_offsets: np.ndarray | None = None
    pairwise: PairwiseDecoder | None = None
    centroid_codes: Entries | None = None
    shallow: ShallowDecoder | None = None

    @property
    def model(self) -> "Model":
        """The quantizer. This imports JAX."""
        return self.weights.model

    @property
    def mean(self) -> np.ndarray:
        """The model's mean."""
        return self.weights.mean

    @functools.cached_property
    def bases(self) -> np.ndarray:
        """What each list adds to its vectors: its offset, plus its centroid in an IVF model."""
        centroids = self.coarse.centroids
        bases = centroids if self.weights.config.num_lists else np.zeros_like(centroids)
        return bases if self.list_offsets is None else bases + self.list_offsets

    @functools.cached_property
    def product(self) -> Product:
        """The model's product codes."""
        return Product(self.weights)

    @functools.cached_property
    def encoder(self) -> Encoder:
        """The greedy encoder, if there is no network. Its codes always begin with a list."""
        return Encoder(self.mean, (self.bases, *self.additive.codebooks), self.product)

    @property
    def middle(self) -> str | None:
        """The name of the decoder that corrects the additive one, if there is one."""
        return "pairwise" if self.pairwise else "shallow" if self.shallow else None

    def offsets(self, codes: Entries) -> Offsets:
        """Returns each code's offset from its list's base, by the additive decoder."""
        split = len(self.additive.codebooks)
        offsets = np.zeros((len(codes), self.weights.dim), np.float32)
        if split:
            library.add_rows(self.additive.codebooks, codes[:, :split], offsets)
        if self.product:
            offsets += self.product.decode(codes[:, split:])
        return offsets

    def corrections(self, lists: Numbers, codes: Entries, offsets: Offsets) -> Offsets | int:
        """What the `middle` decoder adds to `offsets`."""
        codes = codes[:, : len(self.additive.codebooks)]
        if self.pairwise and self.centroid_codes is not None:
            return self.pairwise.corrections(np.hstack([codes, self.centroid_codes[lists]]))
        if not self.shallow:
            return 0
        into, out_of = self._shallow_layers
        hidden = np.ascontiguousarray(into(self.bases[lists] + offsets))
        library.add_rows(self.shallow.tables, codes, hidden)
        return out_of(np.maximum(hidden, 0, out=hidden))

    def model_codes(self, lists: Numbers, codes: Entries) -> Entries:
        """Returns codes in the model's format, with the list number first for an IVF model."""
        codes = codes[:, : self.weights.config.num_steps]
        return np.column_stack([lists, codes]) if self.weights.config.num_lists else codes

    def split_codes(self, codes: Entries, decoded: np.ndarray | None) -> tuple[Numbers, Entries]:
        """Splits the model's codes into list numbers and steps. This undoes `model_codes`."""
        return split_codes(self.weights, self.coarse, codes, decoded)

    @needing_packages()
    def decode(self, lists: Numbers, codes: Entries) -> np.ndarray:
        """The whole vectors, as the model decodes them."""
        if not self.weights.config.has_network:
            vectors = np.empty((len(codes), self.weights.dim), np.float32)
            for some in sizes.cached_parts(*vectors.shape):
                anchors = self.mean + self.bases[lists[some]]
                np.add(anchors, self.offsets(codes[some]), out=vectors[some])
            return vectors
        from qinco2_jax.host import batches

        return batches.decode_dataset(self.model, self.model_codes(lists, codes), progress=False)

    @needing_packages()
    def quickly_coded(self, vectors: np.ndarray) -> np.ndarray:
        """Encodes a few vectors greedily and decodes them: a baseline for their stored codes."""
        if self.weights.config.has_network:
            from qinco2_jax.host import batches

            padded = np.resize(vectors, (MOST_CHECKED, vectors.shape[1]))  # one size compiles once
            codes = batches.encode_dataset(self.model, padded, progress=False, effort=GREEDY_EFFORT)
            return batches.decode_dataset(self.model, codes, progress=False)[: len(vectors)]
        codes = self.encoder(vectors)
        return self.decode(codes[:, 0], codes[:, 1:])

    @functools.cached_property
    def _shallow_layers(self) -> tuple[Matrix, Matrix]:
        assert self.shallow is not None
        return floats.matrix(self.shallow.inputs.T), floats.matrix(self.shallow.outputs.T)


def own_centroids(weights: Weights) -> np.ndarray:
    """Returns an IVF model's centroids, which are its first codebook in the data's units."""
    return weights.params["first_codebook"] * weights.scale


def own_additive(weights: Weights) -> AdditiveDecoder:
    """Returns the additive decoder of a model without a network, which is its own codebooks."""
    config, params = weights.config, weights.params
    none = np.empty((0, config.codebook_size, weights.dim), np.float32)
    later = params["steps"]["codebook"] if "steps" in params else none
    first = none if config.num_lists else params["first_codebook"][None]
    return AdditiveDecoder(np.concatenate([first, later]) * weights.scale)


def split_codes(
    weights: Weights, coarse: Coarse, codes: Entries, decoded: np.ndarray | None
) -> tuple[Numbers, Entries]:
    """Returns each code's list number and steps. A model without lists needs `decoded`."""
    if weights.config.num_lists:
        return codes[:, 0], codes[:, 1:]
    assert decoded is not None
    # The decoded vector picks the list, so `add` and `add_codes` put a code in the same one.
    return coarse.assign(decoded - weights.mean), codes
