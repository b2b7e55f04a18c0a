"""The part of an index that does not grow with it, and how it is fitted."""

import dataclasses
import functools

import faiss
import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.errors import InputError
from qinco2_jax.host import batches, metrics
from qinco2_jax.host.rows import Rows, as_rows
from qinco2_jax.search import exact
from qinco2_jax.search.additive import AdditiveDecoder
from qinco2_jax.search.coarse import Coarse
from qinco2_jax.search.pairwise import PairwiseDecoder

ZERO_VECTOR = 255  # the norm code of a zero vector under cosine; the levels are those below it

_MAX_SAMPLE_ROWS = 1_000_000
_MAX_SAMPLE_VALUES = 2**27
_SAMPLE_EFFORT = 0.1  # the decoders learn what codes decode to, so the codes need not be the best
_MAX_CENTROID_CODES = 5  # the paper's
_COVERAGE = 0.99  # of nearest neighbours, by the lists that the default nprobe visits


@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """All in the data's units. The centroids and the decoders leave out the model's mean.

    Attributes:
        model: The quantizer.
        metric: "l2", "ip" or "cosine".
        coarse: The lists' centroids: an IVF model's own, or else k-means of the sample.
        centroid_codes: (lists, a few) RQ codes of the centroids, which pairs may use.
        pairwise: Decodes a vector's codes followed by its centroid's, to its offset from `bases`.
        norms: The increasing values of the norm codes.
    """

    model: Model
    metric: str
    coarse: Coarse
    centroid_codes: np.ndarray
    pairwise: PairwiseDecoder
    norms: np.ndarray

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The model's mean."""
        return np.asarray(self.model.mean)

    @functools.cached_property
    def query_length(self) -> float:
        """What a query is multiplied by on its way to the lists."""
        return metrics.typical_length(self.model) if self.metric == "cosine" else 1.0

    def bases(self, lists: np.ndarray) -> np.ndarray:
        """What each list adds to its vectors: the centroid, if it is a step of the model."""
        if self.model.config.num_lists:
            return self.coarse.centroids.take(lists, axis=0)
        return np.zeros((len(lists), self.model.dim), np.float32)

    def list_terms(self, queries: np.ndarray, probes: np.ndarray) -> np.ndarray:
        """What `bases` adds to the scan's score, but for a constant of each query."""
        if not self.model.config.num_lists:
            return np.zeros(probes.shape, np.float32)
        kind, weight = ("ip", -1.0) if self.metric == "ip" else ("l2", -0.5)
        lists = np.maximum(probes, 0)
        return weight * exact.indexed_costs(queries, self.coarse.centroids, lists, kind)

    def entries(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The list and the stored entry for each of the model's codes."""
        lists, steps = _split_codes(self.model, self.coarse, codes)
        terms = _norm_terms(self.bases(lists), self.pairwise.additive.decode(steps))
        levels = np.searchsorted((self.norms[1:] + self.norms[:-1]) / 2, terms)
        return lists, np.column_stack([steps, levels]).astype(entry_dtype(self.model))

    def approximate(self, lists: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Entries decoded by the pairwise decoder."""
        vectors = self.pairwise.decode(np.hstack([entries[:, :-1], self.centroid_codes[lists]]))
        if self.model.config.num_lists:
            vectors += self.bases(lists)
        return self._with_zeros(np.add(vectors, self.mean, out=vectors), entries)

    def decode(self, lists: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Entries decoded by the network."""
        codes = entries[:, :-1]
        if self.model.config.num_lists:
            codes = np.column_stack([lists, codes])
        return self._with_zeros(batches.decode_dataset(self.model, codes, progress=False), entries)

    def _with_zeros(self, vectors: np.ndarray, entries: np.ndarray) -> np.ndarray:
        vectors[entries[:, -1] == ZERO_VECTOR] = 0
        return vectors


def entry_dtype(model: Model) -> np.dtype:
    """The type of a stored code."""
    return np.min_scalar_type(model.config.codebook_size - 1)


def fit(
    model: Model, vectors: Rows, metric: str, num_lists: int, progress: bool
) -> tuple[Tables, int]:
    """Tables for data like `vectors`, and the nprobe that suits it."""
    config, wanted = model.config, min(_MAX_SAMPLE_ROWS, _MAX_SAMPLE_VALUES // model.dim)
    count = min(len(vectors), max(wanted, num_lists))
    if count < (needed := 2 if config.num_lists else max(2, num_lists)):
        raise InputError(f"The sample has {count:,} vectors, and at least {needed:,} are needed.")
    sample = metrics.for_metric(vectors, metric, model).pick_evenly(count)
    codes = batches.encode_dataset(model, sample, progress=progress, effort=_SAMPLE_EFFORT)
    mean = np.asarray(model.mean)
    targets = batches.decode_dataset(model, codes, progress=progress)
    targets -= mean
    if config.num_lists:
        centroids = np.asarray(model.params["first_codebook"]) * np.asarray(model.scale)
    else:
        centroids = _kmeans(sample - mean, num_lists)
    coarse = Coarse.build(centroids, by_inner_product=metric == "ip")
    lists, steps = _split_codes(model, coarse, codes, targets)
    nprobe = _covering_nprobe(coarse, sample, lists, mean, metric)
    del sample
    bases = coarse.centroids[lists] if config.num_lists else np.zeros((1, model.dim), np.float32)
    targets -= bases
    size = config.codebook_size
    additive = AdditiveDecoder.fit(steps, targets, codebook_size=size)
    centroid_codes = _quantize_centroids(centroids, size).astype(entry_dtype(model))
    pairwise = PairwiseDecoder.fit(
        np.hstack([steps, centroid_codes[lists]]), targets, codebook_size=size, additive=additive
    )
    norms = _norm_levels(_norm_terms(bases, additive.decode(steps)))
    return Tables(model, metric, coarse, centroid_codes, pairwise, norms), nprobe


def query_for_lists(queries: np.ndarray, mean: np.ndarray, metric: str) -> np.ndarray:
    """Queries as the centroids and the scan need them.

    Cosine goes by L2 there, which ranks vectors of one length the same way. Under the inner
    product the mean adds a constant.
    """
    return queries if metric == "ip" else queries - mean


def _split_codes(
    model: Model, coarse: Coarse, codes: np.ndarray, centered: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each code's list, and its steps. `centered` is the decoded codes less the mean, if known."""
    if model.config.num_lists:
        return codes[:, 0], codes[:, 1:]
    # By the decoded vector, so that codes from elsewhere land where their vectors would.
    if centered is None:
        centered = batches.decode_dataset(model, codes, progress=False) - np.asarray(model.mean)
    return coarse.assign(centered), codes


def _norm_terms(bases: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """|base + offset|² - |base|², whose range is narrow even when the lists lie far apart."""
    return np.einsum("nd,nd->n", offsets, offsets + 2 * bases)


def _norm_levels(terms: np.ndarray) -> np.ndarray:
    """Half by quantile, for the bulk, and half evenly, for the tails."""
    half = ZERO_VECTOR // 2
    bulk = np.quantile(terms, (np.arange(half) + 0.5) / half)
    tails = np.linspace(terms.min(), terms.max(), ZERO_VECTOR - half)
    return np.sort(np.concatenate([bulk, tails])).astype(np.float32)


def _kmeans(points: np.ndarray, size: int) -> np.ndarray:
    kmeans = faiss.Kmeans(
        points.shape[1], size, niter=10, min_points_per_centroid=1, max_points_per_centroid=128
    )
    kmeans.train(points)
    return kmeans.centroids


def _quantize_centroids(centroids: np.ndarray, size: int) -> np.ndarray:
    """A list number is too large to pair with a code, so a few RQ codes stand in for it."""
    if len(centroids) <= size:
        return np.arange(len(centroids))[:, None]
    columns, residuals = [], centroids
    for _ in range(min(_MAX_CENTROID_CODES, max(1, len(centroids).bit_length() // 4))):
        codebook = _kmeans(residuals, size)
        columns.append(faiss.knn(residuals, codebook, 1)[1][:, 0])
        residuals = residuals - codebook[columns[-1]]
    return np.column_stack(columns)


def _covering_nprobe(
    coarse: Coarse, sample: np.ndarray, lists: np.ndarray, mean: np.ndarray, metric: str
) -> int:
    """How many lists the sample's own vectors must probe to meet their nearest neighbours."""
    # A thinned sample has farther neighbours than most databases, which errs on the safe side.
    stride = len(sample) // max(50_000, 32 * len(coarse)) + 1
    sample, lists = sample[::stride], lists[::stride]
    rows = np.arange(len(sample))[:: len(sample) // 1000 + 1]
    found = exact.nearest(sample[rows], as_rows(sample).blocks(), 2, metric)
    neighbors = np.where(found[:, 0] == rows, found[:, 1], found[:, 0])
    order = coarse.probe(query_for_lists(sample[rows], mean, metric), min(len(coarse), 4096))
    is_there = order == lists[neighbors, None]
    needed = np.where(is_there.any(axis=1), is_there.argmax(axis=1) + 1, order.shape[1])
    return max(int(np.quantile(needed, _COVERAGE, method="higher")), min(len(coarse), 8))
