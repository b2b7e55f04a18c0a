"""The indexes that the search benchmark compares with: Faiss's and ScaNN."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import faiss
import numpy as np
from faiss.contrib.ivf_tools import add_preassigned

import runner
from qinco2_jax.errors import import_extra
from qinco2_jax.host.rows import Rows
from qinco2_jax.search import baselines, coarse

Search = Callable[[np.ndarray, int], np.ndarray]  # from queries and k to ids

SHORTLIST = 40  # for a peer that re-ranks


@dataclasses.dataclass
class Built:
    """An index. `with_probes(nprobe)` gives its search. The bytes leave out exact originals."""

    file_bytes: int
    build_seconds: float
    with_probes: Callable[[int], Search]


def layouts(num_steps: int, dim: int) -> dict[str, str]:
    """Faiss's layouts beside a code of `num_steps` bytes. `{}` is where the lists go."""
    nibbles = min(4 * num_steps, dim)
    rotation = f"OPQ{nibbles}_{dim + -dim % nibbles}"
    return {
        "IVF-PQ fast-scan, refined": f"{rotation},{{}},PQ{nibbles}x4fsr,Refine(SQ8)",
        "IVF-RQ": f"{{}},RQ{num_steps}x8_Nqint8",
        **{f"IVF-RaBitQ{bits}": f"RR,{{}},RaBitQ{bits if bits > 1 else ''}" for bits in (1, 2, 3)},
    }


def pq_layout(num_steps: int, dim: int) -> str:
    """IVF-PQ, after the rotation that suits it best."""
    return f"OPQ{num_steps}_{dim + -dim % num_steps},{{}},PQ{num_steps}np"


class Peers:
    """Faiss's indexes share one k-means and one assignment, and each is charged their time."""

    def __init__(
        self, sample: np.ndarray, database: Rows, metric: str, num_lists: int, opq_rounds: int
    ) -> None:
        self._sample, self._database, self._num_lists = sample, database, num_lists
        self._kind = faiss.METRIC_INNER_PRODUCT if metric == "ip" else faiss.METRIC_L2
        self._metric, self._opq_rounds = metric, opq_rounds

    @functools.cached_property
    def _lists(self) -> tuple[float, tuple[np.ndarray, list[np.ndarray]]]:
        def cluster() -> tuple[np.ndarray, list[np.ndarray]]:
            dim, size = self._sample.shape[1], self._num_lists
            kmeans = faiss.Kmeans(dim, size, niter=10, min_points_per_centroid=1)  # as IVF's own
            kmeans.train(self._sample)
            blocks, centroids = self._database.blocks(), kmeans.centroids
            return centroids, [faiss.knn(x, centroids, 1, self._kind)[1][:, 0] for x in blocks]

        return runner.timed(cluster)

    def faiss_index(self, layout: str, exact: bool) -> Built:
        """With `exact`, it re-ranks by the originals, which it holds in memory."""
        shared_seconds, _ = self._lists
        graph = "_HNSW32" * (self._num_lists >= coarse.MIN_HNSW_LISTS)
        layout = layout.format(f"IVF{self._num_lists}{graph}")
        index = faiss.index_factory(self._sample.shape[1], layout, self._kind)
        seconds, _ = runner.timed(lambda: self._fill(index))
        size = len(faiss.serialize_index(index))
        if exact:
            index = faiss.IndexRefineFlat(index, faiss.swig_ptr(self._originals))

        def with_probes(nprobe: int) -> Search:
            def search(queries: np.ndarray, k: int) -> np.ndarray:
                ivf.nprobe = nprobe
                if refines:
                    index.k_factor = max(1, SHORTLIST // k)
                return index.search(queries, k)[1]

            return search

        ivf, refines = faiss.extract_index_ivf(index), isinstance(index, faiss.IndexRefine)
        return Built(size, shared_seconds + seconds, with_probes)

    def scann(self, num_steps: int, exact: bool) -> Built:
        """4-bit codes of about `num_steps` bytes. It can train only on its database."""
        scann = import_extra("scann", "benchmark").scann_ops_pybind
        is_l2, (count, dim) = self._metric == "l2", self._database.shape
        builder = scann.builder(self._originals, 10, "squared_l2" if is_l2 else "dot_product")
        builder = builder.tree(self._num_lists, 1, min(len(self._sample), count))
        threshold = float("nan") if is_l2 else 0.2
        builder = builder.score_ah(max(1, round(dim / num_steps / 2)), threshold)
        seconds, index = runner.timed((builder.reorder(SHORTLIST) if exact else builder).build)
        with tempfile.TemporaryDirectory() as folder:
            index.serialize(folder)
            sizes = {file.name: file.stat().st_size for file in Path(folder).iterdir()}
        sizes.pop("dataset.npy", None)
        sizes["hashed_dataset.npy"] //= 2  # it writes a byte for each 4 bits, but keeps them packed

        def with_probes(nprobe: int) -> Search:
            def search(queries: np.ndarray, k: int) -> np.ndarray:
                batched = (
                    index.search_batched_parallel if len(queries) > 1 else index.search_batched
                )
                return batched(queries, k, SHORTLIST if exact else k, nprobe)[0].astype(np.int64)

            return search

        return Built(sum(sizes.values()), seconds, with_probes)

    @functools.cached_property
    def _originals(self) -> np.ndarray:
        return self._database.read()

    def _fill(self, index: faiss.Index) -> None:
        centroids, labels = self._lists[1]
        inner = faiss.downcast_index(index.base_index) if hasattr(index, "base_index") else index
        ivf = faiss.downcast_index(faiss.extract_index_ivf(index))
        rotation = None
        if isinstance(inner, faiss.IndexPreTransform):
            rotation = faiss.downcast_VectorTransform(inner.chain.at(0))
            if isinstance(rotation, faiss.OPQMatrix):
                rotation.niter = self._opq_rounds
            rotation.train(self._sample)
        ivf.quantizer.add(rotation.apply(centroids) if rotation else centroids)
        index.train(self._sample)  # what is trained already stays
        baselines.at_its_fastest(ivf)
        for block, lists in zip(self._database.blocks(), labels, strict=True):
            if inner is not index:
                index.add(block)
            else:
                add_preassigned(ivf, rotation.apply(block) if rotation else block, lists)
                index.ntotal = ivf.ntotal
