"""An index's ways to decode a code, from the cheapest to the network."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from qinco2_jax.codec.model import Model
from qinco2_jax.host import batches
from qinco2_jax.search.score.additive import AdditiveDecoder
from qinco2_jax.search.score.pairwise import PairwiseDecoder
from qinco2_jax.search.score.projector import Projector
from qinco2_jax.search.score.ranking import Offsets
from qinco2_jax.search.score.shallow import ShallowDecoder
from qinco2_jax.search.store.coarse import Coarse
from qinco2_jax.search.store.lists import Entries, Numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Decoders:
    """A vector is the model's mean, plus its list's base, plus an offset that its codes give.

    All is in the data's units. The methods take codes without their list's number, and ignore any
    columns after them.

    Attributes:
        model: The quantizer.
        coarse: The lists' centroids: an IVF model's own, or else k-means of the sample.
        additive: Stands in for the network's steps. Without a network it is the model's own.
        list_offsets: (lists, dim), fitted with `additive`, if that was fitted.
        pairwise: If there is one, it corrects `additive`, from the codes and `centroid_codes`.
        centroid_codes: (lists, a few) RQ codes of the centroids, which pairs may use.
        shallow: Or else this may correct `additive`.
    """

    model: Model
    coarse: Coarse
    additive: AdditiveDecoder
    list_offsets: Float[np.ndarray, "lists dim"] | None = None
    pairwise: PairwiseDecoder | None = None
    centroid_codes: Entries | None = None
    shallow: ShallowDecoder | None = None

    @functools.cached_property
    def mean(self) -> Float[np.ndarray, " dim"]:
        """The model's mean."""
        return np.array(self.model.mean)

    @functools.cached_property
    def bases(self) -> Float[np.ndarray, "lists dim"]:
        """What each list adds to its vectors: its offset, and its centroid if that is a step."""
        centroids = self.coarse.centroids
        bases = centroids if self.model.config.num_lists else np.zeros_like(centroids)
        return bases if self.list_offsets is None else bases + self.list_offsets

    @functools.cached_property
    def product(self) -> tuple[np.ndarray, np.ndarray]:
        """The axes and the codebooks of the model's product codes, of which there may be none."""
        model, size = self.model, self.model.config.codebook_size
        if not model.config.product_steps:
            return np.empty((0, 1, model.dim), np.float32), np.empty((0, size, 1), np.float32)
        axes, codebooks = (np.asarray(model.params["product"][n]) for n in ("axes", "codebooks"))
        return axes, codebooks * np.asarray(model.scale)

    @property
    def middle(self) -> str | None:
        """The name of the decoder that corrects the additive one, if there is one."""
        return "pairwise" if self.pairwise else "shallow" if self.shallow else None

    def offsets(self, codes: Entries) -> Offsets:
        """By the additive decoder, as the scan takes them."""
        offsets = self.additive.decode(self._network_codes(codes))
        axes, codebooks = self.product
        if len(axes):
            tail = codes[:, len(self.additive.codebooks) : self.model.config.num_steps]
            offsets += self._turn(codebooks[np.arange(len(axes)), tail].reshape(len(codes), -1))
        return offsets

    def corrections(self, lists: Numbers, codes: Entries, offsets: Offsets) -> Offsets | int:
        """What the `middle` decoder adds to `offsets`."""
        codes = self._network_codes(codes)
        if self.pairwise and self.centroid_codes is not None:
            return self.pairwise.corrections(np.hstack([codes, self.centroid_codes[lists]]))
        return self.shallow.corrections(codes, self.bases[lists] + offsets) if self.shallow else 0

    def model_codes(self, lists: Numbers, codes: Entries) -> Entries:
        """The codes as the model has them."""
        codes = codes[:, : self.model.config.num_steps]
        return np.column_stack([lists, codes]) if self.model.config.num_lists else codes

    def decode(self, lists: Numbers, codes: Entries) -> Float[np.ndarray, "rows dim"]:
        """The whole vectors, by the model itself."""
        return batches.decode_dataset(self.model, self.model_codes(lists, codes), progress=False)

    def _network_codes(self, codes: Entries) -> Entries:
        return codes[:, : len(self.additive.codebooks)]

    @functools.cached_property
    def _turn(self) -> Projector:
        return Projector([self.product[0].reshape(-1, self.model.dim).T])


def own_centroids(model: Model) -> Float[np.ndarray, "lists dim"]:
    """Those of an IVF model."""
    return np.asarray(model.params["first_codebook"]) * np.asarray(model.scale)


def own_additive(model: Model) -> AdditiveDecoder:
    """The codebooks of a model without a network, which decode it exactly."""
    first = [] if model.config.num_lists else [model.params["first_codebook"][None]]
    later = [model.params["steps"]["codebook"]] if "steps" in model.params else []
    return AdditiveDecoder(np.concatenate(first + later) * np.asarray(model.scale))


def split_codes(
    model: Model, coarse: Coarse, codes: Entries, decoded: Float[np.ndarray, "rows dim"] | None
) -> tuple[Numbers, Entries]:
    """Each code's list, and its steps. A model without lists needs the decoded vectors."""
    if model.config.num_lists:
        return codes[:, 0], codes[:, 1:]
    assert decoded is not None
    # By the decoded vector, so that codes from elsewhere land where their vectors would.
    return coarse.assign(decoded - np.asarray(model.mean)), codes
