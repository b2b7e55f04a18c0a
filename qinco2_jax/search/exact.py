"""Exact distances and exhaustive search, through Faiss."""

from collections.abc import Iterable

import faiss
import numpy as np

from qinco2_jax.host.metrics import unit_length


def nearest(queries: np.ndarray, blocks: Iterable[np.ndarray], k: int, metric: str) -> np.ndarray:
    """Each query's k best row numbers among consecutive blocks of rows, padded with -1."""
    if metric == "l2":
        # Faiss expands the square, which loses everything to a large common offset or scale.
        center = queries.mean(axis=0)
        scale = float(np.abs(queries - center).max()) or float(np.abs(center).max()) or 1.0
        queries, blocks = (queries - center) / scale, ((rows - center) / scale for rows in blocks)
    else:
        queries = unit_length(queries)
        blocks = map(unit_length, blocks) if metric == "cosine" else blocks
    kind = faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
    heap = faiss.ResultHeap(len(queries), k, keep_max=metric != "l2")
    start = 0
    for block in blocks:
        scores, rows = faiss.knn(queries, block, k, kind)
        heap.add_result(scores, np.where(rows < 0, -1, rows + start))
        start += len(block)
    heap.finalize()
    return heap.I


def indexed_costs(
    queries: np.ndarray, vectors: np.ndarray, rows: np.ndarray, metric: str
) -> np.ndarray:
    """The cost of `vectors[rows]` for each query, without copying them. Row -1 costs infinity.

    Under cosine the queries must have length 1 already.
    """
    queries, vectors = np.ascontiguousarray(queries), np.ascontiguousarray(vectors)
    safe, result = np.maximum(rows, 0).astype(np.int64), np.empty(rows.shape, np.float32)
    kernel = faiss.fvec_L2sqr_by_idx if metric == "l2" else faiss.fvec_inner_products_by_idx
    if len(vectors):
        pointers = map(faiss.swig_ptr, (result, queries, vectors, safe))
        kernel(*pointers, queries.shape[1], *rows.shape)
        if metric == "cosine":
            norms = np.sqrt(np.einsum("nd,nd->n", vectors, vectors))
            result /= np.where(norms > 0, norms, 1)[safe]
    return np.where(rows < 0, np.float32(np.inf), result if metric == "l2" else -result)
