"""Exact distances and exhaustive search, through Faiss."""

from collections.abc import Iterable

import faiss
import numpy as np

from qinco2_jax import limits
from qinco2_jax.arrays import spread
from qinco2_jax.host import metrics
from qinco2_jax.host.metrics import unit_length
from qinco2_jax.host.rows import RowsLike, as_vectors

_SPARE = 3
_BLUR = 1e-3  # of a query's squared length: float32 ranks smaller distances poorly, once expanded
_SAFE, _OFFSET = 1e6, 4  # a scale and a shift, in units of the rows' reach, that need no undoing
_FOUND_AT_ONCE, _VALUES_AT_ONCE = 2**21, 2**20


def nearest(queries: np.ndarray, blocks: Iterable[np.ndarray], k: int, metric: str) -> np.ndarray:
    """Each query's k best row numbers among consecutive blocks of rows, padded with -1."""
    if metric == "cosine":
        queries, blocks = _on_a_sphere(queries), map(_on_a_sphere, blocks)
    queries = unit_length(queries) if metric == "ip" else queries
    center = np.median(queries[:1024], axis=0)
    scale = float(np.abs(queries - center).max()) or float(np.abs(center).max()) or 1.0
    scale = 1.0 if 1 / _SAFE < scale < _SAFE else scale
    heap = faiss.ResultHeap(len(queries), k, keep_max=metric == "ip")
    start = 0
    for block in blocks:
        if metric == "ip":
            scores, rows = faiss.knn(queries, block, k, faiss.METRIC_INNER_PRODUCT)
        elif scale == 1 and np.abs(center).max() <= _OFFSET * _reach(block, center):
            scores, rows = _nearest_by_distance(queries, block, k)
        else:  # Faiss expands the square, which loses everything to a large common offset or scale
            moved = (queries - center) / scale, (block - center) / scale
            scores, rows = _nearest_by_distance(*moved, k)
        heap.add_result(scores, np.where(rows < 0, -1, rows + start))
        start += len(block)
    heap.finalize()
    return heap.I


def _on_a_sphere(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors, whose distances rank as their cosines do. A zero vector gets a new axis."""
    squares = np.einsum("nd,nd->n", vectors, vectors)
    is_odd = ~((squares > _SAFE**-2) & (squares < _SAFE**2))  # these need float64
    units = np.zeros((len(vectors), vectors.shape[1] + 1), np.float32)
    np.divide(vectors, np.sqrt(np.where(is_odd, 1, squares))[:, None], out=units[:, :-1])
    units[is_odd] = np.column_stack([unit_length(odd := vectors[is_odd]), ~odd.any(axis=1)])
    return units


def _reach(block: np.ndarray, center: np.ndarray) -> float:
    """How far a typical row's most different value lies from the centre's."""
    return float(np.median(np.abs(block[spread(len(block), 32)] - center).max(axis=1)))


def _nearest_by_distance(
    queries: np.ndarray, block: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """`faiss.knn`, which is redone by plain differences for a query whose neighbours it blurs."""
    distances, rows = faiss.knn(queries, block, k)
    is_blurred = distances[:, -1] < _BLUR * np.square(queries).sum(axis=1)
    for query in np.flatnonzero(is_blurred & (len(block) >= k)):
        own = indexed_costs(queries[query, None], block, np.arange(len(block))[None], False)[0]
        near = np.flatnonzero(own <= np.partition(own, k - 1)[k - 1])
        rows[query] = near[np.argsort(own[near], kind="stable")[:k]]
        distances[query] = own[rows[query]]
    return distances, rows


def exact_neighbors(
    queries: RowsLike, vectors: RowsLike, k: int = 10, metric: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Finds each query's true nearest vectors by brute force, reading them a block at a time.

    Args:
        queries: (n, d), or one vector.
        vectors: An (m, d) array, or the result of `open_vectors`.
        k: Results for each query.
        metric: "l2", "ip" or "cosine". The default is the file's own, or else "l2".

    Returns:
        (n, k) distances and row numbers, as `Index.search` gives them.
    """
    rows = as_vectors(vectors)
    points, metric = as_vectors(queries, rows.shape[1]).read(), metrics.choose_metric(metric, rows)
    k = limits.check_int("k", k, 1, limits.MAX_NEIGHBORS)
    limits.check_int("k times the number of queries", k * len(points), 0, limits.MAX_RESULTS)
    costs, ids = np.full((len(points), k), np.inf), np.full((len(points), k), -1)
    size, start = max(1, _FOUND_AT_ONCE // (k + _SPARE)), 0
    for block in rows.blocks(2**25):
        for some in (slice(s, s + size) for s in range(0, len(points), size)):
            # float32 may swap near ties, so a few more than k are compared again in float64. Of
            # equal rows the first wins, as in an index.
            found = np.sort(nearest(points[some], [block], min(k + _SPARE, len(block)), metric))
            new = _precise_costs(points[some], block, found, metric)
            both = np.hstack([costs[some], new]), np.hstack([ids[some], found + start])
            order = np.argsort(both[0], axis=1, kind="stable")[:, :k]
            costs[some], ids[some] = (np.take_along_axis(a, order, axis=1) for a in both)
        start += len(block)
    return (costs if metric == "l2" else -costs).astype(np.float32), ids


def _precise_costs(
    queries: np.ndarray, block: np.ndarray, found: np.ndarray, metric: str
) -> np.ndarray:
    """Each query's float64 costs of its rows of the block, a few queries at a time."""
    size = max(1, _VALUES_AT_ONCE // (found.shape[1] * block.shape[1]))
    parts = (slice(s, s + size) for s in range(0, len(queries), size))
    costs = np.concatenate([metrics.costs(queries[p], block[found[p]], metric) for p in parts])
    return np.where(found < 0, np.inf, costs)


def indexed_costs(
    queries: np.ndarray, vectors: np.ndarray, rows: np.ndarray, is_product: bool
) -> np.ndarray:
    """Each query's squared distance to `vectors[rows]`, or negated product. Row -1 is inf."""
    queries, vectors = (np.ascontiguousarray(a, np.float32) for a in (queries, vectors))
    safe, result = np.maximum(rows, 0).astype(np.int64), np.empty(rows.shape, np.float32)
    kernel = faiss.fvec_inner_products_by_idx if is_product else faiss.fvec_L2sqr_by_idx
    kernel(*map(faiss.swig_ptr, (result, queries, vectors, safe)), queries.shape[1], *rows.shape)
    return np.where(rows < 0, np.float32(np.inf), -result if is_product else result)
