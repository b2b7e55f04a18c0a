"""The first stage: Faiss scans the probed lists with the additive decoder.

With y = centroid + Σ codeword, the nearest y has the largest

    (q·centroid - |centroid|²/2) + Σ q·codeword - (|y|² - |centroid|²)/2:

a term for the list, and a look-up for each code and for the norm. Faiss's additive scanner builds
these look-up tables anew for every list, which costs far more than scanning a short one. Its IVFPQ
scanner under the inner product adds up just such terms, so we hand it ours. For a group of queries
one matrix product gives the tables. They become its "codewords", with a dimension for each query,
and the "query" is the unit vector that picks one dimension.
"""

import itertools

import faiss
import numpy as np

from qinco2_jax.search.lists import Segment

_GROUP = 12  # queries; fewer make the product inefficient, and more make the picking slow
_MAX_TABLE_VALUES = 2**22


class Scanner:
    """Safe to call from several threads."""

    def __init__(self, codebooks: np.ndarray, norms: np.ndarray | None) -> None:
        """`norms` has the value of each norm code, or is None under the inner product."""
        steps, size, dim = codebooks.shape
        self._bits = max(8, (size - 1).bit_length())
        if size < 2**self._bits:
            codebooks = np.pad(codebooks, [(0, 0), (0, 2**self._bits - size), (0, 0)])
        self._blocks, self._codewords = steps + 1, np.ascontiguousarray(codebooks).reshape(-1, dim)
        self._norm_terms = np.zeros((0, 1)) if norms is None else -0.5 * norms[:, None]

    def __call__(
        self,
        queries: np.ndarray,
        probes: np.ndarray,
        terms: np.ndarray,
        segment: Segment,
        count: int,
    ) -> np.ndarray:
        """Each query's best `count` rows of `segment`, padded with -1.

        Args:
            queries: (n, dim).
            probes: (n, nprobe) lists of `segment`, or -1.
            terms: (n, nprobe): each probe's term for the list.
            segment: The probed lists.
            count: The shortlist's length.
        """
        group = min(len(queries), _GROUP, max(1, _MAX_TABLE_VALUES // len(self._codewords)))
        width, num_lists = self._blocks * group, len(segment.offsets) - 1
        quantizer = faiss.IndexFlatIP(width)
        quantizer.add(np.zeros((num_lists + 1, width), np.float32))  # the last takes probe -1
        list_terms = _view(quantizer.get_xb(), num_lists + 1, width)
        index = faiss.IndexIVFPQ(
            quantizer, width, num_lists, self._blocks, self._bits, faiss.METRIC_INNER_PRODUCT
        )
        index.is_trained, index.ntotal, index.nprobe = True, len(segment), probes.shape[1]
        self._fill_lists(index.invlists, segment)
        tables = _view(index.pq.centroids.data(), self._blocks * 2**self._bits, group)
        tables[len(self._codewords) :][: len(self._norm_terms)] = self._norm_terms

        # Faiss's own BLAS, unlike NumPy's, keeps to the calling thread's share of the cores.
        product = faiss.LinearTransform(queries.shape[1], group, False)
        product.A.resize(group * queries.shape[1])
        product.is_trained = True
        factors = _view(product.A.data(), group, queries.shape[1])
        pointers = faiss.swig_ptr(self._codewords), faiss.swig_ptr(tables)
        picks, rows = np.tile(np.eye(group, dtype=np.float32), self._blocks), []
        for start in range(0, len(queries), group):
            part, size = slice(start, start + group), min(group, len(queries) - start)
            factors[:size] = queries[part]
            product.apply_noalloc(len(self._codewords), *pointers)
            list_terms[probes[part], np.arange(size)[:, None]] = terms[part]
            rows.append(index.search_preassigned(picks[:size], count, probes[part], terms[part])[1])
        return np.concatenate(rows)

    def _fill_lists(self, lists: faiss.InvertedLists, segment: Segment) -> None:
        codes, rows = segment.entries, np.arange(len(segment))
        if self._bits != 8:
            codes = faiss.pack_bitstrings(codes.astype(np.int32), self._bits)
        add, pointer = lists.add_entries, faiss.swig_ptr
        for number, (start, stop) in enumerate(itertools.pairwise(segment.offsets.tolist())):
            if stop > start:
                add(number, stop - start, pointer(rows[start:]), pointer(codes[start:]))


def _view(pointer: object, rows: int, columns: int) -> np.ndarray:
    """Floats that a Faiss object owns, as a writable array."""
    return faiss.rev_swig_ptr(pointer, rows * columns).reshape(rows, columns)
