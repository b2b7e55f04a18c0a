"""The three stages of a search: additive scan, pairwise re-ranking and network re-ranking."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import faiss
import numpy as np

from qinco2_jax.host import parallel
from qinco2_jax.search import exact
from qinco2_jax.search.lists import Lists
from qinco2_jax.search.scan import Scanner
from qinco2_jax.search.settings import Settings
from qinco2_jax.search.tables import Tables, query_for_lists

# Bounds on working memory. A search that needs more is done in parts, and never cut short.
_DECODED_VALUES = 2**26
_CHUNK_VALUES = 2**23
_GATHERED_ROWS = 2**22
_GATHERED_LISTS = 2**14
_MIN_THREAD_QUERIES = 16


class Candidates(NamedTuple):
    """Arrays of (queries, candidates, ...). Id -1 is padding."""

    costs: np.ndarray
    ids: np.ndarray
    lists: np.ndarray
    entries: np.ndarray


class Search:
    """A search of one state of an index, which is not empty."""

    def __init__(
        self, tables: Tables, scanner: Scanner, lists: Lists, settings: Settings, k: int
    ) -> None:
        self._tables, self._scanner, self._lists = tables, scanner, lists
        self._settings, self._k = settings.bounded(k, len(tables.coarse), len(lists)), k

    def __call__(self, queries: np.ndarray) -> Candidates:
        """The best `k` of each query, best first."""
        block = max(
            1, _DECODED_VALUES // (max(1, self._settings.pair_shortlist) * queries.shape[1])
        )
        with _faiss_on_one_core() as allowed:
            cores = min(parallel.num_cores(), allowed)
            starts = range(0, len(queries), block)
            return _join(self._block(queries[s : s + block], cores) for s in starts)

    def _block(self, queries: np.ndarray, cores: int) -> Candidates:
        settings, (count, dim) = self._settings, queries.shape
        threads = max(1, min(cores, count // _MIN_THREAD_QUERIES))
        values = count * (settings.aq_shortlist * dim + 8 * settings.nprobe)
        chunks_each = math.ceil(values / (threads * _CHUNK_VALUES))
        chunks = np.array_split(queries, min(count, threads * chunks_each))
        if threads > 1:
            parts = parallel.map_ahead(_faiss_on_one_core()(self._shortlist), chunks, threads)
        else:
            parts = map(self._shortlist, chunks)
        candidates = _join(parts)
        if not settings.pair_shortlist:
            return candidates
        return self._rerank(queries, candidates, self._tables.decode, self._k)

    def _shortlist(self, queries: np.ndarray) -> Candidates:
        settings, tables = self._settings, self._tables
        shifted = query_for_lists(tables.query_length * queries, tables.mean, tables.metric)
        probes = tables.coarse.probe(shifted, settings.nprobe, settings.ef_search)
        candidates = self._scan(shifted, probes)
        if settings.pair_shortlist >= settings.aq_shortlist:
            return candidates
        kept = settings.pair_shortlist or self._k
        return self._rerank(queries, candidates, tables.approximate, kept)

    def _scan(self, queries: np.ndarray, probes: np.ndarray) -> Candidates:
        probed, places = _distinct(np.maximum(probes, 0), len(self._tables.coarse))
        if len(queries) > 1 and (
            len(probed) > _GATHERED_LISTS or self._lists.sizes(probed).sum() > _GATHERED_ROWS
        ):
            half = len(queries) // 2
            return _join(self._scan(queries[p], probes[p]) for p in (np.s_[:half], np.s_[half:]))
        segment, count = self._lists.gather(probed), self._settings.aq_shortlist
        terms = self._tables.list_terms(queries, probes)
        rows = self._scanner(queries, np.where(probes < 0, -1, places), terms, segment, count)
        costs = np.zeros(rows.shape, np.float32)
        if not len(segment):
            entries = np.zeros((*rows.shape, segment.entries.shape[1]), segment.entries.dtype)
            return Candidates(costs, rows, np.zeros_like(rows), entries)
        safe = np.maximum(rows, 0)
        return Candidates(
            costs,
            np.where(rows < 0, -1, segment.ids[safe]),
            np.repeat(probed, np.diff(segment.offsets))[safe],
            segment.entries.take(safe, axis=0),
        )

    def _rerank(
        self,
        queries: np.ndarray,
        candidates: Candidates,
        decode: Callable[[np.ndarray, np.ndarray], np.ndarray],
        count: int,
    ) -> Candidates:
        """Keeps the best `count`. A candidate is decoded once, however many queries share it."""
        block, width = max(1, _DECODED_VALUES // queries.size), candidates.ids.shape[1]
        costs, metric = np.empty(candidates.ids.shape, np.float32), self._tables.metric
        for start in range(0, width, block):
            _, ids, lists, entries = (field[:, start : start + block] for field in candidates)
            distinct, places = np.unique(ids, return_inverse=True)
            chosen = np.empty(len(distinct), np.int64)
            chosen[places.ravel()] = np.arange(ids.size)
            entries = entries.reshape(ids.size, -1).take(chosen, axis=0)
            vectors = decode(lists.ravel()[chosen], entries)
            rows = np.where(ids < 0, -1, places.reshape(ids.shape))
            costs[:, start : start + block] = exact.indexed_costs(queries, vectors, rows, metric)
        best = np.arange(len(queries))[:, None], np.argsort(costs, axis=1, kind="stable")[:, :count]
        return Candidates(*(field[best] for field in candidates._replace(costs=costs)))


@contextlib.contextmanager
def _faiss_on_one_core() -> Iterator[int]:
    """Turns OpenMP off for this thread alone, and yields how many cores it had.

    Our own threads also run NumPy's stage in parallel, and OpenMP's would be left spinning just
    when the network needs the cores.
    """
    allowed = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield allowed
    finally:
        faiss.omp_set_num_threads(allowed)


def _distinct(values: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with the inverse, by counting where that is quicker than sorting."""
    if values.size < limit // 16:
        distinct, places = np.unique(values, return_inverse=True)
        return distinct, places.reshape(values.shape)
    is_present = np.bincount(values.ravel(), minlength=limit) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[values]


def _join(parts: Iterable[Candidates]) -> Candidates:
    first, *rest = parts
    return Candidates(*map(np.concatenate, zip(first, *rest, strict=True))) if rest else first
