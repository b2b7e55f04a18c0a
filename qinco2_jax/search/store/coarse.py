"""Finding the nearest lists: exactly among few, through an HNSW graph among many."""

import math

import faiss
import numpy as np

MIN_HNSW_LISTS = 16_384

_HNSW_LINKS = 32  # the paper's
_ROWS_PER_LIST = 39  # the fewest for which Faiss trusts k-means


def choose_num_lists(num_vectors: int, num_training: int) -> int:
    """A power of two near 4 √n, as far as the training vectors allow."""
    wanted = min(4 * math.sqrt(num_vectors), num_training / _ROWS_PER_LIST)
    return 2 ** int(math.log2(max(1, wanted)))


class Coarse:
    """An index of the centroids."""

    def __init__(self, index: faiss.Index) -> None:
        self.index, self.has_graph = index, isinstance(index, faiss.IndexHNSW)
        self._flat = faiss.downcast_index(index.storage) if self.has_graph else index
        values = faiss.rev_swig_ptr(self._flat.get_xb(), index.ntotal * index.d)
        self.centroids: np.ndarray = values.reshape(index.ntotal, index.d)  # a view

    @classmethod
    def build(cls, centroids: np.ndarray, by_inner_product: bool) -> "Coarse":
        """From (lists, dim) centroids."""
        kind = faiss.METRIC_INNER_PRODUCT if by_inner_product else faiss.METRIC_L2
        layout = f"HNSW{_HNSW_LINKS}" if len(centroids) >= MIN_HNSW_LISTS else "Flat"
        index = faiss.index_factory(centroids.shape[1], layout, kind)
        index.add(centroids)
        return cls(index)

    @classmethod
    def from_graph(cls, centroids: np.ndarray, graph: np.ndarray) -> "Coarse":
        """From the centroids, and what `graph` gave."""
        index = faiss.deserialize_index(graph, faiss.IO_FLAG_SKIP_STORAGE)
        flat = faiss.IndexFlat(centroids.shape[1], index.metric_type)
        flat.add(centroids)
        if (index.ntotal, index.d) != centroids.shape:
            raise ValueError("the graph is for other centroids")
        flat.this.disown()
        index.storage, index.own_fields = flat, True
        return cls(index)

    def graph(self) -> np.ndarray:
        """The HNSW graph as bytes, without the centroids."""
        return faiss.serialize_index(self.index, faiss.IO_FLAG_SKIP_STORAGE)

    def __reduce__(self) -> tuple[type, tuple[faiss.Index]]:
        return Coarse, (self.index,)

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def nbytes(self) -> int:
        """The size of the centroids and the graph."""
        graph = 4 * self.index.hnsw.neighbors.size() + 12 * len(self) if self.has_graph else 0
        return self.centroids.nbytes + graph

    def probe(self, queries: np.ndarray, count: int, ef_search: int | None = None) -> np.ndarray:
        """Each query's `count` best lists. The graph may find fewer, and pads with -1."""
        if self.has_graph and count < len(self) // 16:  # beyond that, exact search is faster
            params = faiss.SearchParametersHNSW(efSearch=ef_search or max(64, 2 * count))
            return self.index.search(queries, count, params=params)[1]
        return self._flat.search(queries, count)[1]

    def assign(self, vectors: np.ndarray) -> np.ndarray:
        """Each vector's nearest list by L2, whatever the metric of the search."""
        if self.index.metric_type == faiss.METRIC_L2:
            return self.probe(vectors, 1)[:, 0]
        return faiss.knn(vectors, self.centroids, 1)[1][:, 0]
