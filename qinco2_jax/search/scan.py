"""The first stage: Faiss scans the probed lists with the additive decoder.

With y = centroid + Σ codeword, the nearest y has the largest

    q·centroid - |centroid|²/2 + Σ q·codeword - (|y|² - |centroid|²)/2.

Faiss's additive scanner builds a look-up table for every list that a query probes. Its IVFPQ
scanner under the inner product builds one for each query, and computes just this sum if the query
is repeated once for each codebook, with a last block of (1, 0, ...) for the two norms.
"""

import itertools
import queue

import faiss
import numpy as np

from qinco2_jax.search.lists import Segment


class Scanner:
    """Safe to call from several threads."""

    def __init__(self, codebooks: np.ndarray, norms: np.ndarray | None) -> None:
        """`norms` has the value of each norm code, or is None under the inner product."""
        steps, size, dim = codebooks.shape
        self._steps, self._dim, self._uses_norms = steps, dim, norms is not None
        self._bits = max(8, (size - 1).bit_length())
        self._codebooks, self._norms = codebooks, norms
        self._idle: queue.SimpleQueue[faiss.IndexIVFPQ] = queue.SimpleQueue()
        # Centroids are stored short, and padded with zeros only as Faiss asks for them.
        places = np.append(np.arange(dim), steps * dim).astype(np.int32)
        self._padding = faiss.RemapDimensionsTransform(
            (steps + 1) * dim, dim + 1, faiss.swig_ptr(places)
        )

    def __call__(
        self,
        queries: np.ndarray,
        probes: np.ndarray,
        segment: Segment,
        centroids: np.ndarray,
        count: int,
    ) -> np.ndarray:
        """Each query's best `count` rows of `segment`, padded with -1.

        Args:
            queries: (n, dim).
            probes: (n, nprobe) lists of `segment`, or -1.
            segment: The probed lists.
            centroids: What each of those lists adds to its vectors.
            count: The shortlist's length.
        """
        padded = np.zeros((len(queries), self._steps + 1, self._dim), np.float32)
        padded[:, :-1], padded[:, -1, 0] = queries[:, None], self._uses_norms
        flat = faiss.IndexFlatIP(self._dim + 1)
        flat.add(np.column_stack([centroids, -0.5 * np.einsum("nd,nd->n", centroids, centroids)]))
        quantizer = faiss.IndexPreTransform(self._padding, flat)
        try:
            index = self._idle.get_nowait()
        except queue.Empty:
            index = self._new_index()
        lists = self._faiss_lists(segment, index.code_size)
        index.quantizer, index.invlists = quantizer, lists
        quantizer.thisown = lists.thisown = (
            True  # the assignment gave them away; they end with this call
        )
        index.nlist, index.ntotal, index.nprobe = len(centroids), len(segment), probes.shape[1]
        unused = np.zeros(probes.shape, np.float32)
        _, rows = index.search_preassigned(padded.reshape(len(queries), -1), count, probes, unused)
        self._idle.put(index)
        return rows

    def _new_index(self) -> faiss.IndexIVFPQ:
        blocks, (_, size, dim) = self._steps + 1, self._codebooks.shape
        wide = blocks * dim
        index = faiss.IndexIVFPQ(
            faiss.IndexFlatIP(wide), wide, 1, blocks, self._bits, faiss.METRIC_INNER_PRODUCT
        )
        index.replace_invlists(None, False)  # each call lends it a quantizer and lists
        index.is_trained = True
        tables = np.zeros((blocks, 2**self._bits, dim), np.float32)
        tables[:-1, :size] = self._codebooks
        if self._norms is not None:
            tables[-1, : len(self._norms), 0] = -0.5 * self._norms
        faiss.copy_array_to_vector(tables.ravel(), index.pq.centroids)
        return index

    def _faiss_lists(self, segment: Segment, code_size: int) -> faiss.ArrayInvertedLists:
        codes = segment.entries
        if self._bits != 8:
            codes = faiss.pack_bitstrings(codes.astype(np.int32), self._bits)
        lists, rows = (
            faiss.ArrayInvertedLists(len(segment.offsets) - 1, code_size),
            np.arange(len(segment)),
        )
        add, pointer, offsets = lists.add_entries, faiss.swig_ptr, segment.offsets.tolist()
        for number, (start, stop) in enumerate(itertools.pairwise(offsets)):
            if stop > start:
                add(number, stop - start, pointer(rows[start:]), pointer(codes[start:]))
        return lists
