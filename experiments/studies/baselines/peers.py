"""The indexes that the search benchmark compares with: Faiss's, and those of four other libraries.

Each is built once and kept in the study's folder, with the time that it took. Faiss's indexes share
their k-means and their learned rotation, and each is charged the time of those that it uses.
"""

import functools
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np

import qinco2_jax as qj
from common import measuring, runner
from qinco2_jax.cli import options
from qinco2_jax.errors import import_extra
from qinco2_jax.evaluation import baselines, exact
from qinco2_jax.host import parallel
from qinco2_jax.search.score import coarse
from qinco2_jax.storage import atomic

Search = Callable[[np.ndarray, int], np.ndarray]  # from queries and k to ids
Variant = tuple[Any, Any]  # for Faiss: its number for the metric, and the rotation

_ROWS_PER_LIST = 100  # for k-means
_CODE_ROWS = 65_536  # for rotations and PQ's codebooks: all that Faiss would use
_RQ_BEAM = 20  # the paper's for IVF-RQ, where Faiss's default is 5
_TOLERANCE = 0.01  # how much less recall a metric may have, and still be built
_WIDEST_GRAPH_SEARCH, _SYMPHONY_BUILD_WIDTH = 4096, 200
_TRIAL_ROWS, _TRIAL_LISTS = 30_000, 64
_OTHERS: dict[str, list[Variant]] = {
    "ScaNN": [(0.2, None), (0.1, None), (0.1, 1.5)],  # the threshold, and the weight of SOAR
    "turbovec": [(2, None), (4, None)],  # bits
    "LoRANN": [(128, 32), (256, 32)],  # the reduced dimension, and the rank
    "SymphonyQG": [(32, 0), (32, 8)],  # the degree, and the bits of a stored value; 0 is float32
    "rabitqlib": [(5, None), (7, None)],  # the bits of its IVF
    "HNSW_SQ8": [(32, 64)],  # the links, and the width of the build's search
}


class Family(NamedTuple):
    """A kind of index.

    Attributes:
        codes: Their name in Faiss's factory, or another library's name.
        rotations: Those to try. 0 is random, -1 is none, and n is OPQn.
        refinement: Faiss's name for scalar codes that re-rank the shortlist.
    """

    codes: str
    rotations: tuple[int, ...] = (0,)
    refinement: str | None = None


class Built(NamedTuple):
    """An index. `searching(nprobe, shortlist)` re-ranks that many by the originals, or none.

    For a graph, `nprobe` is the width of the search, and `num_lists` the widest to try.
    """

    layout: str
    num_lists: int
    file_bytes: int
    build_seconds: float
    searching: Callable[[int, int], Search]
    keeps_order: bool = True  # whether a search without originals ranks by the codes
    refined: Callable[[], np.ndarray] | None = None  # what it re-ranks by, if not the originals
    is_whole: bool = False  # whether it re-ranks as it sees fit, and takes no shortlist
    is_graph: bool = False
    holds_originals: bool = False
    add: Callable[[np.ndarray], Any] | None = None

    def ranked(
        self, queries: np.ndarray, nprobe: int, lengths: Sequence[int], k: int
    ) -> list[np.ndarray]:
        """For each length, the shortlist or, if the index refines that itself, its k results."""
        search = self.searching(nprobe, 0)
        if not self.keeps_order:
            return [search(queries, length) for length in lengths]
        longest = search(queries, max(lengths))
        if self.refined is None:
            return [longest[:, :length] for length in lengths]
        costs = exact.indexed_costs(queries, self.refined(), longest, "IP" in self.layout)
        return [np.take_along_axis(longest, np.argsort(costs[:, :n])[:, :k], 1) for n in lengths]


def families(pq_bytes: int) -> dict[str, Family]:
    """Every peer by its name."""
    fast, longer = f"PQ{2 * pq_bytes}x4fs", f"PQ{3 * pq_bytes}x4fs"
    return {
        "4-bit PQ": Family(fast, (0, -1)),
        "4-bit PQ with OPQ": Family(fast, (2 * pq_bytes,)),
        "4-bit PQ, longer": Family(longer, (0, -1)),
        **{f"4-bit PQ with SQ{n}": Family(fast, (0, -1), f"SQ{n}") for n in (4, 6, 8)},
        "4-bit PQ of residuals": Family(f"{fast}r", (0, -1)),
        "RaBitQ, 1 bit": Family("RaBitQfs"),
        **{f"RaBitQ, {n} bits": Family(f"RaBitQfs{n}") for n in (2, 4)},
        "IVF-PQ": Family(f"PQ{pq_bytes}np", (pq_bytes,)),
        "IVF-RQ": Family(f"RQ{pq_bytes}x8_Nqint8", (-1,)),
        **{name: Family(name) for name in _OTHERS},
    }


class Peers:
    """Builds them for a study's database. `queries` choose each one's metric and rotation."""

    def __init__(self, study: runner.Study, queries: np.ndarray) -> None:
        self._study, self._queries, self._dim = study, queries, queries.shape[1]
        self._folder = study.folder / "peers" / study.key(ignoring=("k", "effort"))
        kinds = {"l2": [faiss.METRIC_L2], "ip": [faiss.METRIC_INNER_PRODUCT]}
        # Vectors of length 1 have the same neighbours under both, but the codes rank differently.
        self._kinds = kinds.get(study.metric, kinds["ip"] + kinds["l2"])

    def variants(self, family: Family) -> list[Variant]:
        """The settings that are worth building."""
        if family.codes in _OTHERS:
            return _OTHERS[family.codes]
        if len(self._kinds) * len(family.rotations) == 1:
            return [(self._kinds[0], family.rotations[0])]
        path = self._folder / f"{family.codes}{family.rotations}.json"
        if not path.exists():
            options.write_json(path, self._best_variants(family))
        return [(kind, opq) for kind, opq in json.loads(path.read_text())]

    def build(self, family: Family, variant: Variant, num_lists: int) -> Built:
        """One peer, with so many lists."""
        if family.codes in _OTHERS:
            return getattr(self, f"_{family.codes.lower()}")(*variant, num_lists)
        return self._faiss(family, *variant, num_lists)

    @functools.cached_property
    def originals(self) -> np.ndarray:
        """The database in memory, which every index re-ranks from."""
        return self._study.database.read()

    def _faiss(self, family: Family, kind: int, opq: int, num_lists: int) -> Built:
        rotation, turning = self._rotation(opq)
        centroids, clustering = self._kmeans(num_lists, kind)

        def fill() -> faiss.Index:
            index = self._trained(family.codes, rotation, centroids.reconstruct_n(), kind)
            for block in self._study.database.blocks(2**25):
                index.add(block)
            return index

        def refine() -> faiss.Index:
            index = faiss.index_factory(self._dim, family.refinement, kind)
            index.train(self._study.sample(_CODE_ROWS))
            index.add(self.originals)
            return index

        metric = "L2" if kind == faiss.METRIC_L2 else "IP"
        turned = {0: "RR,", -1: ""}.get(opq, f"OPQ{opq},")
        name = f"{turned}IVF{num_lists},{family.codes},{metric}"
        index, seconds = self._kept(name, fill)
        ivf, size = faiss.extract_index_ivf(index), (self._folder / name).stat().st_size
        scalars = None
        if family.refinement:
            scalars, more = self._kept(own := f"{family.refinement},{metric}", refine)
            size, seconds = size + (self._folder / own).stat().st_size, seconds + more
            name += f",Refine({family.refinement})"

        def searching(nprobe: int, shortlist: int) -> Search:
            refined = faiss.IndexRefine(index, scalars or self._flat(kind)) if shortlist else index

            def search(queries: np.ndarray, k: int) -> np.ndarray:
                ivf.nprobe = nprobe
                if shortlist:
                    refined.k_factor = max(1, shortlist / k)
                return refined.search(queries, k)[1]

            return search

        seconds += turning + clustering
        refined = functools.cache(scalars.reconstruct_n) if scalars else None
        add = None if scalars else index.add
        return Built(name, num_lists, size, seconds, searching, refined=refined, add=add)

    def _best_variants(self, family: Family) -> list[Variant]:
        """Each metric with its best rotation, unless it finds far less in a small index."""
        rows = self._study.database.pick_evenly(_TRIAL_ROWS)
        truth = qj.exact_neighbors(self._queries, rows, 10, self._study.metric)[1]

        @functools.cache
        def recall(variant: Variant) -> float:
            kind, opq = variant
            centroids = self._kmeans(min(_TRIAL_LISTS, len(rows) // 40), kind)[0].reconstruct_n()
            index = self._trained(family.codes, self._rotation(opq)[0], centroids, kind, 16_384)
            index.add(rows)
            faiss.extract_index_ivf(index).nprobe = len(centroids)
            return measuring.recall(index.search(self._queries, 10)[1], truth)

        best = [max(((kind, opq) for opq in family.rotations), key=recall) for kind in self._kinds]
        return [
            variant for variant in best if recall(variant) >= max(map(recall, best)) - _TOLERANCE
        ]

    def _trained(
        self, codes: str, rotation: Any, centroids: np.ndarray, kind: int, rows: int = _CODE_ROWS
    ) -> faiss.Index:
        graph = "_HNSW32" * (len(centroids) >= coarse.MIN_HNSW_LISTS)
        dim = rotation.d_out if rotation else self._dim
        ivf = faiss.index_factory(dim, f"IVF{len(centroids)}{graph},{codes}", kind)
        turn = rotation.apply if rotation else np.asarray
        ivf.quantizer.add(turn(centroids))
        if hasattr(ivf, "rq"):
            baselines.at_its_fastest(ivf).rq.max_beam_size = _RQ_BEAM
            rows = ivf.train_encoder_num_vectors()
        ivf.train(turn(self._study.sample(rows)))  # the centroids stay
        return faiss.IndexPreTransform(rotation, ivf) if rotation else ivf

    @functools.cache  # noqa: B019
    def _rotation(self, opq: int) -> tuple[Any, float]:
        if opq < 0:
            return None, 0.0

        def train() -> faiss.Index:
            padded = self._dim + -self._dim % (opq or 1)
            index = faiss.index_factory(self._dim, f"OPQ{opq}_{padded},Flat" if opq else "RR,Flat")
            if opq:
                matrix = faiss.downcast_VectorTransform(index.chain.at(0))
                matrix.niter = self._study.values.opq_rounds
            index.train(self._study.sample(_CODE_ROWS))
            return index

        index, seconds = self._kept(f"rotation{opq}", train)
        rotation = faiss.downcast_VectorTransform(index.chain.at(0))
        rotation.referenced_objects = [index]  # which owns it
        return rotation, seconds

    def _kmeans(self, num_lists: int, kind: int) -> tuple[faiss.Index, float]:
        def cluster() -> faiss.Index:
            index = faiss.index_factory(self._dim, f"IVF{num_lists},Flat", kind)
            index.cp.min_points_per_centroid = 1
            index.train(self._study.sample(_ROWS_PER_LIST * num_lists))
            return faiss.clone_index(index.quantizer)

        return self._kept(f"centroids{num_lists}-{kind}", cluster)

    @functools.cache  # noqa: B019
    def _flat(self, kind: int) -> faiss.Index:
        flat = faiss.IndexFlat(self._dim, kind)
        flat.add(self.originals)
        return flat

    def _kept(self, name: str, make: Callable[[], faiss.Index]) -> tuple[faiss.Index, float]:
        def save(index: faiss.Index, path: Path) -> None:
            with atomic.open_atomic(path) as file:
                file.write(faiss.serialize_index(index).data)

        seconds = runner.built_once(self._folder / name, make, save)
        return faiss.read_index(str(self._folder / name)), seconds

    def _scann(self, threshold: float, soar: float | None, num_lists: int) -> Built:
        """With the codes that its manual advises. It can train only on its database."""
        scann = import_extra("scann", "benchmark").scann_ops_pybind
        is_l2, folder = (
            self._study.metric == "l2",
            self._folder / f"scann{num_lists}-{threshold}-{soar}",
        )

        def make() -> Any:
            builder = scann.builder(self.originals, 10, "squared_l2" if is_l2 else "dot_product")
            rows = min(_ROWS_PER_LIST * num_lists, len(self.originals))
            is_round = self._study.metric == "cosine"
            tree: dict[str, Any] = {"spherical": is_round, "quantize_centroids": True}
            tree |= {"soar_lambda": soar, "overretrieve_factor": 2.0} if soar and not is_l2 else {}
            builder = builder.tree(num_lists, 1, rows, **tree)
            return builder.score_ah(2, float("nan") if is_l2 else threshold).reorder(10).build()

        def save(index: Any, path: Path) -> None:
            path.mkdir(parents=True, exist_ok=True)
            index.serialize(str(path))

        seconds = runner.built_once(folder, make, save)
        index = scann.load_searcher(str(folder))
        sizes = {file.name: file.stat().st_size for file in folder.iterdir()}
        sizes.pop("dataset.npy")  # the originals
        # It writes a byte for each 4 bits, but keeps them packed.
        sizes |= {name: size // 2 for name, size in sizes.items() if name.startswith("hashed")}

        def searching(nprobe: int, shortlist: int) -> Search:
            def search(queries: np.ndarray, k: int) -> np.ndarray:
                # A shortlist of k gives the results that the codes alone would, in another order.
                arguments = k, max(k, shortlist), nprobe
                if len(queries) == 1:
                    return index.search(queries[0], *arguments)[0][None]
                many = (
                    index.search_batched_parallel
                    if parallel.num_cores() > 1
                    else index.search_batched
                )
                return many(queries, *arguments)[0]

            return search

        layout = f"{num_lists} lists, threshold {threshold}{', SOAR' * bool(soar)}"
        return Built(layout, num_lists, sum(sizes.values()), seconds, searching, keeps_order=False)

    def _turbovec(self, bits: int, _: None, num_lists: int) -> Built:
        """It has no lists, and scans every row."""
        kind = import_extra("turbovec", "benchmark").TurboQuantIndex
        path = self._folder / f"turbovec{bits}"

        def make() -> Any:
            (index := kind(self._dim, bits)).add(self.originals)
            return index

        seconds = runner.built_once(path, make, lambda index, to: index.write(str(to)))
        (index := kind.load(str(path))).prepare()

        def searching(_: int, shortlist: int) -> Search:
            def search(queries: np.ndarray, k: int) -> np.ndarray:
                found = index.search(queries, max(k, shortlist))[1].astype(np.int64)
                if not shortlist:
                    return found
                costs = exact.indexed_costs(queries, self.originals, found, True)
                return np.take_along_axis(found, np.argsort(costs)[:, :k], axis=1)

            return search

        return Built(f"{bits} bits", 1, path.stat().st_size, seconds, searching)

    def _symphonyqg(self, degree: int, bits: int, num_lists: int) -> Built:
        """A graph that holds each vector, perhaps rounded, and its neighbours as short codes."""
        kind = import_extra("rabitqlib", "benchmark").SymqgIndex
        path, threads = self._folder / f"symphony{degree}-{bits}", parallel.num_cores()

        def make() -> Any:
            index = kind(self._dim, degree, self._their_metric, bits)
            index.build(self.originals, _SYMPHONY_BUILD_WIDTH, threads)
            return index

        seconds = runner.built_once(path, make, _save_by_name)
        index, size = kind.load(str(path)), path.stat().st_size

        def searching(ef: int, _: int) -> Search:
            return lambda queries, k: index.search(queries, k, max(ef, k), threads)[0]

        facts = f"degree {degree}, {bits or 32} bits", self._widest, size, seconds
        return Built(*facts, searching, is_whole=True, is_graph=True, holds_originals=not bits)

    def _rabitqlib(self, bits: int, _: None, num_lists: int) -> Built:
        """The IVF of RaBitQ's authors, with their own k-means."""
        library, threads = import_extra("rabitqlib", "benchmark"), parallel.num_cores()
        path, rows = self._folder / f"rabitqlib{num_lists}-{bits}", self.originals
        clusters = self._folder / f"rabitqlib{num_lists}.npz"

        def cluster() -> dict[str, np.ndarray]:
            (kmeans := library.RaBitQKMeans(self._dim, num_lists, num_threads=threads)).train(rows)
            return {"centroids": kmeans.centroids, "labels": kmeans.assignments}

        def make() -> Any:
            index = library.IvfIndex(self._dim, len(rows), num_lists, bits, self._their_metric)
            with np.load(clusters) as found:
                index.build(rows, found["centroids"], found["labels"], threads)
            return index

        clusters.parent.mkdir(parents=True, exist_ok=True)
        seconds = runner.built_once(clusters, cluster, lambda found, to: np.savez(to, **found))
        seconds += runner.built_once(path, make, _save_by_name)
        index = library.IvfIndex.load(str(path))

        def searching(nprobe: int, _: int) -> Search:
            return lambda queries, k: index.search(queries, k, nprobe, None, threads)[0]

        layout = f"IVF{num_lists}, {bits} bits"
        return Built(layout, num_lists, path.stat().st_size, seconds, searching, is_whole=True)

    def _hnsw_sq8(self, links: int, width: int, num_lists: int) -> Built:
        name = f"HNSW{links},SQ8"

        def make() -> faiss.Index:
            index = faiss.index_factory(self._dim, name, self._kinds[-1])
            index.hnsw.efConstruction = width
            index.train(self._study.sample(_CODE_ROWS))
            index.add(self.originals)
            return index

        index, seconds = self._kept(kept := f"{name},{width}", make)

        def searching(ef: int, _: int) -> Search:
            params = faiss.SearchParametersHNSW(efSearch=ef)
            return lambda queries, k: index.search(queries, k, params=params)[1]

        size = (self._folder / kept).stat().st_size
        return Built(name, self._widest, size, seconds, searching, is_whole=True, is_graph=True)

    @property
    def _their_metric(self) -> str:
        return "ip" if self._study.metric == "ip" else "l2"

    @property
    def _widest(self) -> int:
        return min(_WIDEST_GRAPH_SEARCH, len(self.originals))

    def _lorann(self, dim: int, rank: int, num_lists: int) -> Built:
        """With about √n lists, as its manual advises."""
        lorann, threads = import_extra("lorann", "benchmark"), parallel.num_cores()
        lists, path = round(len(self.originals) ** 0.5), self._folder / f"lorann{dim}-{rank}"

        def make() -> Any:
            distance = lorann.L2 if self._study.metric == "l2" else lorann.IP
            reduced = dim if dim < self._dim else None
            index = lorann.LorannIndex(self.originals, lists, reduced, rank=rank, distance=distance)
            index.build(n_threads=threads)
            return index

        seconds = runner.built_once(path, make, _save_by_name)
        index = lorann.LorannIndex.load(str(path))

        def searching(nprobe: int, shortlist: int) -> Search:
            def search(queries: np.ndarray, k: int) -> np.ndarray:
                some = queries[0] if len(queries) == 1 else queries
                return np.atleast_2d(index.search(some, k, nprobe, shortlist, n_threads=threads))

            return search

        size = path.stat().st_size - self.originals.nbytes
        return Built(f"{lists} lists, {dim} dimensions", lists, size, seconds, searching)


def _save_by_name(index: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    index.save(str(path))
