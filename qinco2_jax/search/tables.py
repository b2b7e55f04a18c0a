"""The part of an index that does not grow with it."""

import dataclasses
import functools

import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.host import batches, metrics
from qinco2_jax.search.additive import AdditiveDecoder
from qinco2_jax.search.coarse import Coarse
from qinco2_jax.search.pairwise import PairwiseDecoder

ZERO_VECTOR = 255  # the last norm code of a zero vector under cosine; the levels are those below it


@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """All in the data's units. The centroids and the decoders leave out the model's mean.

    Attributes:
        model: The quantizer.
        metric: "l2", "ip" or "cosine".
        coarse: The lists' centroids: an IVF model's own, or else k-means of the sample.
        additive: Decodes the network's codes, to a vector's offset from `bases`.
        norms: (norm codes, 255) increasing levels. Each code refines the sum of the earlier ones.
        list_offsets: (lists, dim), fitted with `additive`. Version 1 indexes have none.
        pairwise: If there is one, it corrects `additive`, from the codes and `centroid_codes`.
        centroid_codes: (lists, a few) RQ codes of the centroids, which pairs may use.
        usual_error: A squared error that few of the sample's approximations exceed.
    """

    model: Model
    metric: str
    coarse: Coarse
    additive: AdditiveDecoder
    norms: np.ndarray
    list_offsets: np.ndarray | None = None
    pairwise: PairwiseDecoder | None = None
    centroid_codes: np.ndarray | None = None
    usual_error: float = 0.0

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The model's mean."""
        return np.asarray(self.model.mean)

    @functools.cached_property
    def length(self) -> float:
        """Under cosine, the length to which vectors are scaled; otherwise 1."""
        return metrics.typical_length(self.model) if self.metric == "cosine" else 1.0

    @functools.cached_property
    def product(self) -> tuple[np.ndarray, np.ndarray]:
        """The axes and the codebooks of the model's product codes, of which there may be none."""
        model, size = self.model, self.model.config.codebook_size
        if not model.config.product_steps:
            return np.empty((0, 1, model.dim), np.float32), np.empty((0, size, 1), np.float32)
        axes, codebooks = (np.asarray(model.params["product"][n]) for n in ("axes", "codebooks"))
        return axes, codebooks * np.asarray(model.scale)

    @property
    def entry_width(self) -> int:
        """The columns that a list holds for each vector."""
        return self.model.config.num_steps + len(self.norms)

    def for_lists(self, queries: np.ndarray) -> np.ndarray:
        """Queries as the centroids and the scan need them.

        Cosine goes by L2 there, which ranks vectors of one length the same way. Under the inner
        product the mean adds a constant.
        """
        if self.metric == "ip":
            return queries
        return (queries if self.length == 1 else self.length * queries) - self.mean

    @functools.cached_property
    def bases(self) -> np.ndarray:
        """What each list adds to its vectors: its offset, and its centroid if that is a step."""
        centroids = self.coarse.centroids
        bases = centroids if self.model.config.num_lists else np.zeros_like(centroids)
        return bases if self.list_offsets is None else bases + self.list_offsets

    def offsets(self, entries: np.ndarray) -> np.ndarray:
        """What the scan takes entries, or their codes, to add to `bases`."""
        return self.additive.decode(entries[:, : len(self.additive.codebooks)]) + self._tail(
            entries
        )

    def norm_terms(self, lists: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """|base + offset|² - |base|², whose range is narrow even when the lists lie far apart."""
        offsets = self.offsets(steps)
        return np.einsum("nd,nd->n", offsets, offsets + 2 * self.bases[lists])

    def entries(self, lists: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """What the lists hold for codes without their list numbers."""
        terms, columns = self.norm_terms(lists, steps), [steps]
        for levels in self.norms:
            columns.append(nearest_level(levels, terms))
            terms -= levels[columns[-1]]
        return np.column_stack(columns).astype(entry_dtype(self.model))

    def approximate(self, lists: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Entries decoded as well as can be without the network."""
        if self.pairwise is None or self.centroid_codes is None:
            vectors = self.offsets(entries)
        else:
            codes = [entries[:, : len(self.additive.codebooks)], self.centroid_codes[lists]]
            vectors = self.pairwise.decode(np.hstack(codes)) + self._tail(entries)
        vectors += self.bases[lists]
        return self._with_zeros(np.add(vectors, self.mean, out=vectors), entries)

    def decode(self, lists: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Entries decoded by the network."""
        codes = entries[:, : self.model.config.num_steps]
        if self.model.config.num_lists:
            codes = np.column_stack([lists, codes])
        return self._with_zeros(batches.decode_dataset(self.model, codes, progress=False), entries)

    def _tail(self, entries: np.ndarray) -> np.ndarray | int:
        """What the product codes add."""
        axes, codebooks = self.product
        if not len(axes):
            return 0
        codes = entries[:, len(self.additive.codebooks) : self.model.config.num_steps]
        parts = codebooks[np.arange(len(axes)), codes].reshape(len(codes), -1)
        # For a few rows, waking the threads of NumPy's BLAS takes longer than the product.
        return np.einsum(
            "na,ad->nd", parts, axes.reshape(-1, self.model.dim), optimize=len(parts) > 16
        )

    def _with_zeros(self, vectors: np.ndarray, entries: np.ndarray) -> np.ndarray:
        if self.metric == "cosine":
            vectors[entries[:, -1] == ZERO_VECTOR] = 0
        return vectors


def entry_dtype(model: Model) -> np.dtype:
    """The type of a stored code."""
    return np.min_scalar_type(model.config.codebook_size - 1)


def own_centroids(model: Model) -> np.ndarray:
    """Those of an IVF model."""
    return np.asarray(model.params["first_codebook"]) * np.asarray(model.scale)


def nearest_level(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's code among increasing levels."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


def float16_exponent(values: np.ndarray) -> int:
    """The power of two to divide by, so that the largest value just fits in float16."""
    return int(np.ceil(np.log2(np.abs(values).max() or 1.0))) - 15


def split_codes(
    model: Model, coarse: Coarse, codes: np.ndarray, decoded: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each code's list, and its steps."""
    if model.config.num_lists:
        return codes[:, 0], codes[:, 1:]
    # By the decoded vector, so that codes from elsewhere land where their vectors would.
    if decoded is None:
        decoded = batches.decode_dataset(model, codes, progress=False)
    return coarse.assign(decoded - np.asarray(model.mean)), codes
