"""The lists' centroids and, if there are very many, the HNSW graph that finds the nearest.

The graph is Faiss's, which is imported only when it is needed.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qinco2_jax.errors import warn
from qinco2_jax.host.groups import MANY, Groups
from qinco2_jax.search.score.ranking import squares

MIN_HNSW_LISTS = MANY

_HNSW_LINKS = 32  # links for each node of the graph, as in the paper
_ASTRAY = 2  # a point so many times as far from its two centroids as they are apart is sought again
_ROWS_PER_LIST = 39  # the fewest for which Faiss trusts k-means


def choose_num_lists(num_vectors: int, num_training: int) -> int:
    """Returns `most_lists`, and warns if a larger sample would have given far more."""
    count, wanted = most_lists(num_vectors, num_training), most_lists(num_vectors, num_vectors)
    if count < min(wanted, 2 * math.sqrt(num_vectors)):
        warn(
            f"A sample of {num_training:,} vectors is enough for only {count:,} lists, where "
            f"{num_vectors:,} vectors would search faster with {wanted:,}. Give a sample of "
            f"{wanted * _ROWS_PER_LIST:,}, or choose num_lists yourself."
        )
    return count


def most_lists(num_vectors: int, num_training: int) -> int:
    """The largest power of two up to 4 √n, as far as the training vectors allow."""
    wanted = min(4 * math.sqrt(num_vectors), num_training / _ROWS_PER_LIST)
    return 2 ** int(math.log2(max(1, wanted)))


@dataclasses.dataclass(frozen=True, eq=False)
class Coarse:
    """(lists, dim) centroids, less the model's mean, and perhaps Faiss's graph of them."""

    centroids: np.ndarray
    graph: Any = None

    @classmethod
    def build(cls, centroids: np.ndarray, is_product: bool) -> "Coarse":
        """Adds a graph if there are many centroids. It ranks by product or else by distance."""
        if len(centroids) < MIN_HNSW_LISTS:
            return cls(centroids)
        import faiss

        kind = faiss.METRIC_INNER_PRODUCT if is_product else faiss.METRIC_L2
        graph = faiss.index_factory(centroids.shape[1], f"HNSW{_HNSW_LINKS}", kind)
        graph.add(centroids)
        return cls.of_faiss(graph)

    @classmethod
    def of_faiss(cls, index: Any) -> "Coarse":
        """Takes the centroids from a flat Faiss index, or shares them with an HNSW index."""
        import faiss

        if not isinstance(index, faiss.IndexHNSW):
            return cls(index.reconstruct_n())
        values = faiss.rev_swig_ptr(
            faiss.downcast_index(index.storage).get_xb(), index.ntotal * index.d
        )
        return cls(values.reshape(index.ntotal, index.d), index)

    @classmethod
    def with_stored_graph(cls, centroids: np.ndarray, stored: np.ndarray) -> "Coarse":
        """Restores the graph from the centroids and the bytes that `stored_graph` returned."""
        import faiss

        graph = faiss.deserialize_index(stored, faiss.IO_FLAG_SKIP_STORAGE)
        if (graph.ntotal, graph.d) != centroids.shape:
            raise ValueError("the graph is for other centroids")
        flat = faiss.IndexFlat(centroids.shape[1], graph.metric_type)
        flat.add(centroids)
        flat.this.disown()
        graph.storage, graph.own_fields = flat, True
        return cls.of_faiss(graph)

    def stored_graph(self) -> np.ndarray:
        """The graph as bytes, without the centroids."""
        import faiss

        return faiss.serialize_index(self.graph, faiss.IO_FLAG_SKIP_STORAGE)

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def nbytes(self) -> int:
        """The size of the centroids and the graph."""
        links = 4 * self.graph.hnsw.neighbors.size() + 12 * len(self) if self.graph else 0
        return self.centroids.nbytes + links

    def probe(
        self, queries: np.ndarray, mean: np.ndarray, count: int, width: int | None
    ) -> np.ndarray:
        """Each query's `count` best lists, by the graph. It may find fewer, and pads with -1."""
        import faiss

        with _on_this_thread():
            is_centered = self.graph.metric_type == faiss.METRIC_L2
            return self._search(queries - mean if is_centered else queries, count, width)

    def assign(self, points: np.ndarray) -> np.ndarray:
        """Each point's nearest list by L2 under any metric, or among very many nearly that."""
        import faiss

        if not self.graph:
            return faiss.knn(points, self.centroids, 1)[1][:, 0]
        if self.graph.metric_type != faiss.METRIC_L2:
            return self._groups(points)
        # A walk can end in the wrong cluster, among centroids that are far nearer to each other.
        lists, second = self._search(points, 2, None).T.copy()
        found = self.centroids[lists]
        distances = squares(points - found)
        lost = np.flatnonzero(distances / _ASTRAY**2 > squares(found - self.centroids[second]))
        if len(lost):
            others = self._groups(points[lost])
            is_nearer = squares(points[lost] - self.centroids[others]) < distances[lost]
            lists[lost[is_nearer]] = others[is_nearer]
        return lists

    def find_lists(self, mean: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """`assign` for whole vectors, on one of several threads."""
        with _on_this_thread():
            return self.assign(vectors - mean)

    @functools.cached_property
    def _groups(self) -> Groups:
        """A graph by product leads to the long centroids, and has no links to many short ones."""
        return Groups(self.centroids)

    def _search(self, points: np.ndarray, count: int, width: int | None) -> np.ndarray:
        import faiss

        if count >= len(self) // 16:  # exact search is then faster
            return self.graph.storage.search(points, count)[1]
        params = faiss.SearchParametersHNSW(efSearch=width or max(64, 2 * count))
        return self.graph.search(points, count, params=params)[1]


@contextlib.contextmanager
def _on_this_thread() -> Iterator[None]:
    """Turns OpenMP off for this thread alone, since a search has threads of its own."""
    import faiss

    allowed = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(allowed)
