"""The first stage: scanning the probed lists where they lie.

It takes a vector to be y = base + Σ codeword: its list's base, a codeword of the additive decoder
for each of the network's codes, and one for each product code. Then

    |q - y|²  =  |q - base|²  -  2 Σ q·codeword  +  (|y|² - |base|²)

is a term for the list, a look-up for each code in a table made for the query, and a look-up for
the stored norm. The inner product needs no norm.
"""

from collections.abc import Iterable
from typing import NamedTuple

import faiss
import numpy as np

from qinco2_jax.search import kernel
from qinco2_jax.search.lists import Selection
from qinco2_jax.search.tables import ZERO_VECTOR, Tables, entry_dtype

_TABLE_VALUES = 2**17  # for a group of queries, so that their tables stay in the cache
_FEW_QUERIES = 4  # below it, a matrix product spends its time packing the matrix


class Candidates(NamedTuple):
    """Arrays of (queries, candidates, ...), cheapest first. Id -1 is padding."""

    costs: np.ndarray
    ids: np.ndarray
    lists: np.ndarray
    entries: np.ndarray

    def best(self, costs: np.ndarray, count: int) -> "Candidates":
        """The `count` cheapest of each query, by new costs."""
        kept = np.arange(len(costs))[:, None], np.argsort(costs, axis=1, kind="stable")[:, :count]
        return Candidates(*(field[kept] for field in self._replace(costs=costs)))


def join(parts: Iterable[Candidates], axis: int = 0) -> Candidates:
    """The candidates of more queries or, along axis 1, more for the same queries."""
    first, *rest = parts
    if not rest:
        return first
    return Candidates(*(np.concatenate(f, axis) for f in zip(first, *rest, strict=True)))


class Scanner:
    """Built once for an index. Safe to call from several threads."""

    def __init__(self, tables: Tables) -> None:
        self._is_ip = is_ip = tables.metric == "ip"
        self._tables = tables
        self._num_additive, _, dim = tables.additive.codebooks.shape
        axes, codebooks = tables.product
        rows = np.vstack([tables.additive.codebooks.reshape(-1, dim), axes.reshape(-1, dim)])
        # Faiss's BLAS, unlike NumPy's, keeps to the calling thread's share of the cores.
        self._multiply = faiss.LinearTransform(dim, len(rows), False)
        faiss.copy_array_to_vector((-1 if is_ip else -2) * rows.ravel(), self._multiply.A)
        self._multiply.is_trained = True
        self._groups = np.ascontiguousarray(codebooks.swapaxes(1, 2))
        self._norms = np.zeros((len(tables.norms), 256), np.float32)
        self._norms[:, : tables.norms.shape[1]] = 0 if is_ip else tables.norms
        if tables.metric == "cosine":  # as far as a vector at a right angle, not half as far
            self._norms[-1, ZERO_VECTOR] = tables.length**2
        # As wide as the codes' type, so that not even a damaged file leads outside it.
        self._shape = tables.entry_width, 256 ** entry_dtype(tables.model).itemsize
        self._group = max(2 * _FEW_QUERIES, _TABLE_VALUES // (self._shape[0] * self._shape[1]))

    def __call__(
        self, queries: np.ndarray, probes: np.ndarray, parts: list[Selection], count: int
    ) -> Candidates:
        """Each query's best `count` entries of the probed lists. Queries are as the lists' own."""
        groups = (slice(s, s + self._group) for s in range(0, len(queries), self._group))
        return join(self._scan(queries[group], probes[group], parts, count) for group in groups)

    def _scan(
        self, queries: np.ndarray, probes: np.ndarray, parts: list[Selection], count: int
    ) -> Candidates:
        tables, found = self._tables_for(queries), []
        terms = kernel.list_terms(queries, self._tables.bases, probes, self._is_ip)
        for segment, offsets, allowed in parts:
            costs, rows, lists = kernel.scan(
                tables, probes, terms, offsets, allowed, segment.entries, count
            )
            ids = segment.ids.take(rows).astype(np.int64, copy=False)
            ids[rows < 0] = -1
            found.append(Candidates(costs, ids, lists, segment.entries.take(rows, axis=0)))
        merged = join(found, axis=1)
        return merged.best(merged.costs, count) if len(found) > 1 else merged

    def _tables_for(self, queries: np.ndarray) -> np.ndarray:
        multiply, pointer = self._multiply, faiss.swig_ptr
        products = np.empty((len(queries), multiply.d_out), np.float32)
        if len(queries) >= _FEW_QUERIES:
            multiply.apply_noalloc(len(queries), pointer(queries), pointer(products))
        else:
            for query, row in zip(queries, products, strict=True):
                arguments = pointer(row), pointer(query), multiply.A.data(), len(query), len(row)
                faiss.fvec_inner_products_ny(*arguments)
        tables = np.empty((len(queries), *self._shape), np.float32)
        tables[:, -len(self._norms) :, :256] = self._norms
        kernel.fill_tables(products, self._num_additive, self._groups, tables)
        return tables
