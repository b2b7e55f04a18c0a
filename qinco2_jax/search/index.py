"""`Index`: IVF-QINCo2 search over compressed vectors."""

import dataclasses
import functools
import threading
from collections.abc import Iterable
from typing import Unpack

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeArguments
from qinco2_jax.errors import InputError
from qinco2_jax.host import batches, metrics, parallel
from qinco2_jax.host.rows import Rows, RowsLike, as_codes, as_rows, as_vectors, read_codes
from qinco2_jax.search import building, coarse, evaluation, index_file, tuning
from qinco2_jax.search import ids as ids_lib
from qinco2_jax.search import tables as tables_lib
from qinco2_jax.search.filters import Filter
from qinco2_jax.search.ids import Ids
from qinco2_jax.search.lists import Lists, Segment, Selection
from qinco2_jax.search.originals import Originals, OriginalsLike
from qinco2_jax.search.scan import Candidates, Scanner
from qinco2_jax.search.settings import Settings, bounded, resolve
from qinco2_jax.search.stages import Search
from qinco2_jax.search.tables import Tables
from qinco2_jax.storage import atomic, buckets
from qinco2_jax.training.config import TrainConfig

_BLOCK_VALUES = 2**23


class Index:
    """Stores vectors as codes with int64 ids, and finds the nearest to a query.

    Make one with `train`, `from_model` or `load`. Any number of threads may search while others
    add or remove, and a change that fails leaves the index as it was.
    """

    def __init__(self, tables: Tables, lists: Lists, settings: Settings) -> None:
        self._tables, self._lists, self._settings = tables, lists, settings
        self._scanner = Scanner(tables)
        self._changing = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Tables, Lists, Settings]]:
        return Index, (self._tables, self._lists, self._settings)

    @classmethod
    def train(
        cls,
        sample: RowsLike,
        code_size: int | None = None,
        metric: str | None = None,
        *,
        expected_size: int | None = None,
        pairwise: bool | None = None,
        num_lists: int | None = None,
        config: ModelConfig | None = None,
        train_config: TrainConfig | None = None,
        workdir: atomic.PathLike | None = None,
        progress: bool = True,
    ) -> "Index":
        """Trains centroids, a model and the decoders, and returns an empty index.

        Args:
            sample: Vectors like those that will be added, or those themselves.
            code_size: Codes for each vector: bytes, with the default codebook size. By default
                `config`'s, which is 8.
            metric: "l2", "ip" or "cosine". The default is the file's own, or else "l2".
            expected_size: How many vectors the index will hold (n). By default, the sample's size.
            pairwise: Whether to fit the paper's pairwise decoder. By default only a very large
                index gets one, since its tables take hundreds of megabytes.
            num_lists: By default `config`'s, or about 4 √n.
            config: The rest of the architecture. The default is preset S.
            train_config: As for `train`. Its `max_seconds` covers the decoders too.
            workdir: As for `train`.
            progress: Whether to show progress bars.
        """
        sample, config = as_rows(sample), config or ModelConfig()
        metric, size = metric or sample.metric, _expected(expected_size, sample)
        if num_lists is None:
            num_lists = config.num_lists or coarse.choose_num_lists(size, len(sample))
        limits.check_int("num_lists", num_lists, 1)
        config = dataclasses.replace(
            config,
            num_steps=config.num_steps if code_size is None else code_size,
            num_lists=num_lists,
        )
        parts = building.train_parts(
            sample, config, train_config, workdir, metric, size, pairwise, progress
        )
        return cls(*parts)

    @classmethod
    def from_model(
        cls,
        model: Model,
        sample: RowsLike,
        metric: str | None = None,
        *,
        expected_size: int | None = None,
        pairwise: bool | None = None,
        num_lists: int | None = None,
        progress: bool = True,
    ) -> "Index":
        """Fits the decoders for a model, with or without IVF, and returns an empty index.

        For cosine, a model trained on vectors of length 1 does best. `num_lists` is for a model
        without IVF. The other arguments are those of `train`.
        """
        sample = as_vectors(sample, model.dim)
        size = _expected(expected_size, sample)
        return cls(*building.fit_parts(model, sample, metric, size, pairwise, num_lists, progress))

    @classmethod
    def load(cls, path: atomic.PathLike, mmap: bool = False) -> "Index":
        """Reads an index. `mmap` leaves the lists on disk, and so does not verify them."""
        parallel.check_not_forked()
        with buckets.local_copy(atomic.resolve(path)) as file:  # a map outlives its file's name
            return cls(*index_file.read(file, mmap))

    def save(self, path: atomic.PathLike) -> None:
        """Writes the index, with its model and settings, as one file, atomically."""
        index_file.write(path, self._tables, self._lists, self._settings)

    @property
    def model(self) -> Model:
        """The quantizer."""
        return self._tables.model

    @property
    def metric(self) -> str:
        """One of "l2", "ip" and "cosine"."""
        return self._tables.metric

    @property
    def num_lists(self) -> int:
        """How many inverted lists there are."""
        return len(self._tables.coarse)

    @property
    def settings(self) -> dict[str, int | None]:
        """The defaults of `search`."""
        return self._settings.for_size(len(self)).as_arguments()

    def __len__(self) -> int:
        return len(self._lists)

    def __repr__(self) -> str:
        sizes = f"{len(self):,} vectors, {self.num_lists:,} lists"
        return f"Index({sizes}, {self.metric}, {self.model})"

    def memory_usage(self) -> dict[str, int]:
        """Bytes: `vectors` grows with the index, and the others are fixed."""
        tables, segments = self._tables, self._lists.segments
        offsets = sum(segment.offsets.nbytes for segment in segments)
        return {
            "vectors": sum(segment.ids.nbytes + segment.entries.nbytes for segment in segments),
            "model": 4 * self.model.num_parameters,
            "lists": tables.coarse.nbytes + offsets,
            "additive": tables.additive.codebooks.nbytes + tables.bases.nbytes,
            "pairwise": sum(
                t.nbytes for t in (tables.pairwise, tables.centroid_codes) if t is not None
            ),
        }

    def add(
        self,
        vectors: RowsLike,
        ids: Ids | None = None,
        *,
        replace: bool = False,
        progress: bool = True,
        **options: Unpack[EncodeArguments],
    ) -> None:
        """Encodes vectors and adds them.

        Args:
            vectors: An (n, d) array, the result of `open_vectors`, or one vector.
            ids: New integers from 0 up. By default they go on from the largest ever added.
            replace: Whether an id that is in use gets the new vector. Otherwise it is refused.
            progress: Whether to show a progress bar.
            **options: The options of `encode`.
        """
        vectors = as_vectors(vectors, self.model.dim)
        new = self._new_ids(ids, len(vectors), replace)
        targets = metrics.for_metric(vectors, self.metric, self.model)
        codes = batches.encode_dataset(self.model, targets, progress=progress, **options)
        zeros = targets.zeros if isinstance(targets, metrics.ScaledRows) else ()
        self._insert(as_rows(codes), new, replace, zeros)

    def add_codes(self, codes: RowsLike, ids: Ids | None = None, *, replace: bool = False) -> None:
        """Adds whole codes that this index's model made; under cosine, with that metric."""
        codes = as_codes(codes, self.model.config)
        self._insert(codes, self._new_ids(ids, len(codes), replace), replace)

    def remove(self, ids: Ids) -> None:
        """Removes vectors, all of which must be there. It reads every id, so remove in batches."""
        wanted = ids_lib.as_ids(ids).ravel()
        with self._changing:
            rest = self._lists.without(wanted)
            if len(self._lists) - len(rest) != len(np.unique(wanted)):
                ids_lib.locate(self._lists, wanted)  # names the unknown one
            self._lists = rest

    def reconstruct(self, ids: Ids) -> np.ndarray:
        """The decoded vectors with these ids; under cosine, of length 1."""
        wanted = ids_lib.as_ids(ids)
        vectors = self._tables.decode(*ids_lib.locate(self._lists, wanted.ravel()))
        vectors = metrics.unit_length(vectors) if self.metric == "cosine" else vectors
        return vectors.reshape(*wanted.shape, self.model.dim)

    def prepare_filter(self, ids: Ids) -> Filter:
        """A value for `allowed_ids` that costs next to nothing to use, even after changes."""
        prepared = Filter(ids)
        prepared.select(self._lists)
        return prepared

    def search(
        self,
        queries: RowsLike,
        k: int = 10,
        *,
        nprobe: int | None = None,
        aq_shortlist: int | None = None,
        pair_shortlist: int | None = None,
        ef_search: int | None = None,
        allowed_ids: Ids | Filter | None = None,
        originals: OriginalsLike | None = None,
        exact_shortlist: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Finds each query's nearest vectors. A shortlist below `k` is raised to it.

        Args:
            queries: (n, d), or one vector, which counts as one row.
            k: Results for each query.
            nprobe: Lists to scan. The default grows when the index or the filter holds few vectors.
            aq_shortlist: Candidates that the additive scan passes on.
            pair_shortlist: The most candidates that go to the network. 0 skips it. If it is below
                `aq_shortlist`, and the index has a pairwise decoder, that chooses them.
            ef_search: The width of the search for lists, if they have an HNSW graph.
            allowed_ids: Only these ids are returned. Unknown ones are ignored. To use the same ids
                again, pass the result of `prepare_filter`.
            originals: The indexed vectors, for exact distances: a matrix or `open_vectors` result
                whose row numbers are the ids, or a function from an array of ids to their rows.
            exact_shortlist: Candidates whose originals are read. They come straight from the scan,
                unless a longer `pair_shortlist` asks the network to choose them.

        Returns:
            (n, k) distances and ids: squared L2 ascending, or similarity descending. Where there
            are fewer than `k`, the id is -1 and the distance is infinitely bad.
        """
        k = limits.check_int("k", k, 1, limits.MAX_NEIGHBORS)
        rows, lists = self._queries(queries), self._lists
        limits.check_int("k times the number of queries", k * len(rows), 0, limits.MAX_RESULTS)
        parts, total = lists.everything, len(lists)
        if allowed_ids is not None:
            prepared = allowed_ids if isinstance(allowed_ids, Filter) else Filter(allowed_ids)
            parts = prepared.select(lists)
        given = (nprobe, aq_shortlist, pair_shortlist, ef_search, exact_shortlist)
        sizes = self.num_lists, total, _count(parts)
        has_pairs = self._tables.pairwise is not None
        settings = resolve(self._settings, has_pairs, originals is not None, k, *sizes, *given)
        exact = None if originals is None else Originals(originals, self._tables)
        if len(rows) and parts:
            found = self._run(rows, parts, settings, settings.exact_shortlist if exact else k)
            costs, ids = (exact.rerank(rows, found, k) if exact else found)[:2]
        else:
            costs, ids = np.empty((len(rows), 0), np.float32), np.empty((len(rows), 0), np.int64)
        if ids.shape[1] < k:
            padding = [(0, 0), (0, k - ids.shape[1])]
            costs = np.pad(costs, padding, constant_values=np.inf)
            ids = np.pad(ids, padding, constant_values=-1)
        return costs if self.metric == "l2" else -costs, ids

    def tune(
        self,
        queries: RowsLike,
        ground_truth: RowsLike,
        *,
        k: int = 1,
        target_recall: float | None = None,
    ) -> list[tuning.OperatingPoint]:
        """Tries settings, and returns the Pareto front of speed and recall, fastest first.

        Args:
            queries: A thousand or so, like those to come.
            ground_truth: Each query's true nearest id, alone or in the first column.
            k: The recall is R@k.
            target_recall: If given, from 0 to 1, the fastest point that reaches it becomes the
                default of `search`.
        """
        limits.check_int("k", k, 1, limits.MAX_NEIGHBORS)
        if target_recall is not None:
            limits.check_float("target_recall", target_recall, 0, 1)
        rows, lists = self._queries(queries), self._lists
        limits.check_int("The number of queries", len(rows), 1)
        truth = evaluation.first_neighbors(ground_truth, len(rows))

        ids_lib.check_truth(lists, truth)
        start = self._settings.for_size(len(lists))
        search = functools.partial(self._run, rows, lists.everything)
        front = tuning.Tuner(search, self._tables, truth).pareto_front(start, k)
        if target_recall is not None:
            self._settings = tuning.fastest(front, start, target_recall, k)
        return front

    def _run(
        self, queries: np.ndarray, parts: list[Selection], settings: Settings, k: int
    ) -> Candidates:
        settings = bounded(settings, k, self.num_lists, _count(parts))
        return Search(self._tables, self._scanner, parts, settings, k)(queries)

    def _queries(self, queries: RowsLike) -> np.ndarray:
        parallel.check_not_forked()
        rows = as_vectors(queries, self._tables.mean.size).read()
        return metrics.unit_length(rows) if self.metric == "cosine" else rows

    def _new_ids(self, ids: Ids | None, count: int, replace: bool) -> np.ndarray | None:
        if ids is None and replace:
            raise InputError("replace needs the ids of the vectors to replace.")
        in_use = None if replace else self._lists
        return None if ids is None else ids_lib.check_new(ids, count, in_use)

    def _insert(
        self, codes: Rows, ids: np.ndarray | None, replace: bool, zeros: Iterable[int] = ()
    ) -> None:
        config = self.model.config
        if codes.shape[1] != config.code_width:
            raise InputError(
                f"An index needs whole codes, of shape (n, {config.code_width}), not {codes.shape}."
            )
        tables, lists = self._tables, np.empty(len(codes), np.int32)
        entries = np.empty((len(codes), tables.entry_width), tables_lib.entry_dtype(self.model))
        block = max(1, _BLOCK_VALUES // self.model.dim)
        for start in range(0, len(codes), block):
            part = slice(start, start + block)
            checked = read_codes(codes, config, start, part.stop)
            lists[part], steps = tables_lib.split_codes(self.model, tables.coarse, checked)
            entries[part] = tables.entries(lists[part], steps)
        entries[list(zeros), -1] = tables_lib.ZERO_VECTOR
        with self._changing:
            rest = self._lists
            if ids is None:
                ids = ids_lib.following(rest, len(codes))
            elif replace:
                rest = rest.without(ids)
            else:  # again, since another thread may have added the same ids in the meantime
                ids_lib.check_new(ids, len(codes), rest)
            self._lists = rest.added(Segment.build(self.num_lists, lists, ids, entries))


def _expected(size: int | None, sample: Rows) -> int:
    return max(1, len(sample)) if size is None else limits.check_int("expected_size", size, 1)


def _count(parts: list[Selection]) -> int:
    return sum(int(part.offsets[-1]) for part in parts)
