"""The stages of a search: the scan, and re-ranking by pairs, by the network or by the originals."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import faiss
import numpy as np

from qinco2_jax.host import parallel
from qinco2_jax.search import exact
from qinco2_jax.search.lists import Selection
from qinco2_jax.search.scan import Candidates, Scanner, join
from qinco2_jax.search.settings import Settings
from qinco2_jax.search.tables import ZERO_VECTOR, Tables

# Bounds on working memory. A search that needs more is done in parts, and never cut short.
_DECODED_VALUES = 2**26
_CHUNK_VALUES = 2**23
_MIN_THREAD_QUERIES = 16


class Search:
    """A search of some entries of an index, of which there is at least one."""

    def __init__(
        self, tables: Tables, scanner: Scanner, parts: list[Selection], settings: Settings, k: int
    ) -> None:
        self._tables, self._scanner, self._parts, self._k = tables, scanner, parts, k
        self._settings, has_pairs = settings, tables.pairwise is not None
        self._by_pairs = has_pairs and settings.pair_shortlist < settings.aq_shortlist
        if has_pairs and not self._by_pairs:  # the margin was measured after the pairs
            self._settings = dataclasses.replace(settings, margin=None)

    def __call__(self, queries: np.ndarray) -> Candidates:
        """The best `k` of each query, best first."""
        per_query = max(self._k, self._settings.pair_shortlist) * queries.shape[1]
        block = max(1, _DECODED_VALUES // per_query)
        with _faiss_on_one_core() as cores:
            starts = range(0, len(queries), block)
            return join(self._block(queries[s : s + block], cores) for s in starts)

    def _block(self, queries: np.ndarray, cores: int) -> Candidates:
        settings, tables, (count, dim) = self._settings, self._tables, queries.shape
        if count == 1:
            candidates = self._shortlist(queries)
        else:
            threads = max(1, min(cores, parallel.num_cores(), count // _MIN_THREAD_QUERIES))
            values = count * (settings.aq_shortlist * dim + 8 * settings.nprobe)
            chunks_each = math.ceil(values / (threads * _CHUNK_VALUES))
            chunks = np.array_split(queries, min(count, threads * chunks_each))
            work = _faiss_on_one_core()(self._shortlist)
            parts = parallel.map_ahead(work, chunks, threads) if threads > 1 else map(work, chunks)
            candidates = join(parts)
        if not settings.pair_shortlist:
            return candidates
        if settings.margin is not None and self._k < settings.pair_shortlist:
            behind = lags(tables, queries, candidates.costs, self._k)
            candidates.ids[behind > settings.margin] = -1
        return rerank(queries, candidates, tables.decode, tables.metric, self._k)

    def _shortlist(self, queries: np.ndarray) -> Candidates:
        settings, tables = self._settings, self._tables
        shifted, kept = tables.for_lists(queries), settings.pair_shortlist or self._k
        probes = tables.coarse.probe(shifted, settings.nprobe, settings.ef_search)
        if self._by_pairs:
            candidates = self._scanner(shifted, probes, self._parts, settings.aq_shortlist)
            return rerank(queries, candidates, tables.approximate, tables.metric, kept)
        candidates = self._scanner(shifted, probes, self._parts, min(kept, settings.aq_shortlist))
        if tables.metric == "ip":
            candidates.costs[:] -= np.einsum("qd,d->q", queries, tables.mean)[:, None]
        elif not settings.pair_shortlist:
            np.maximum(candidates.costs, 0, out=candidates.costs)  # the norms are rounded
            if tables.metric == "cosine":
                cosines = np.maximum(1 - candidates.costs / (2 * tables.length**2), -1)
                cosines[
                    (candidates.entries[..., -1] == ZERO_VECTOR) | ~queries.any(1, keepdims=True)
                ] = 0
                return candidates.best(np.where(candidates.ids < 0, np.inf, -cosines), kept)
        return candidates


def lags(tables: Tables, queries: np.ndarray, costs: np.ndarray, k: int) -> np.ndarray:
    """How far each candidate is behind the k-th, in units that its cost's error is proportional to.

    Under the inner product that is the query's length, and otherwise the candidate's distance.
    """
    if tables.metric == "ip":
        costs = costs / np.maximum(np.linalg.norm(queries, axis=1, keepdims=True), 1e-30)
    else:
        if (
            tables.metric == "cosine" and tables.pairwise is not None
        ):  # negated cosines, where the scan gives L2
            costs = 2 * tables.length**2 * (1 + costs)
        costs = np.sqrt(np.maximum(costs, 0))
    return costs - np.minimum(costs[:, k - 1, None], np.finfo(np.float32).max)


def rerank(
    queries: np.ndarray,
    candidates: Candidates,
    decode: Callable[[np.ndarray, np.ndarray], np.ndarray],
    metric: str,
    count: int,
) -> Candidates:
    """Keeps the best `count`. A candidate is decoded once, however many queries share it."""
    return rerank_by(queries, candidates, lambda c: decode(c.lists, c.entries), metric, count)


def rerank_by(
    queries: np.ndarray,
    candidates: Candidates,
    fetch: Callable[[Candidates], np.ndarray],
    metric: str,
    count: int,
) -> Candidates:
    """`rerank` by the vectors that `fetch` gives for a flat list of candidates, sorted by id."""
    block, costs = max(1, _DECODED_VALUES // queries.size), np.empty_like(candidates.costs)
    for start in range(0, costs.shape[1], block):
        part = Candidates(*(field[:, start : start + block] for field in candidates))
        found, rows = np.nonzero(part.ids >= 0), np.full(part.ids.shape, -1)
        _, firsts, rows[found] = np.unique(part.ids[found], return_index=True, return_inverse=True)
        chosen = found[0][firsts], found[1][firsts]
        vectors = fetch(Candidates(*(f[chosen] for f in part))) if len(firsts) else queries[:0]
        costs[:, start : start + block] = exact.indexed_costs(queries, vectors, rows, metric)
    return candidates.best(costs, count)


@contextlib.contextmanager
def _faiss_on_one_core() -> Iterator[int]:
    """Turns OpenMP off for this thread alone, and yields how many cores it had.

    Our own threads also run the other stages in parallel, and OpenMP's would be left spinning just
    when the network needs the cores.
    """
    allowed = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield allowed
    finally:
        faiss.omp_set_num_threads(allowed)
