"""`Index`: IVF-QINCo2 search over compressed vectors."""

from __future__ import annotations

import io
import math
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qinco2_jax import limits
from qinco2_jax.errors import InputError, NotInstalled, needing_packages, reading, warn
from qinco2_jax.host.ids import MAX_ID, Ids, as_id_set, as_ids
from qinco2_jax.host.metrics import choose_metric, unit_length
from qinco2_jax.host.rows import RowsLike, as_codes, as_vectors
from qinco2_jax.search.build import coders, filling
from qinco2_jax.search.query import description
from qinco2_jax.search.query.measurer import Measurer
from qinco2_jax.search.query.radius import within
from qinco2_jax.search.query.searcher import Searcher
from qinco2_jax.search.query.view import View
from qinco2_jax.search.store import ids as ids_lib
from qinco2_jax.search.store import index_file, merging
from qinco2_jax.search.store.filters import Allowed, Filter
from qinco2_jax.search.store.settings import Knobs, Settings, Tuned
from qinco2_jax.storage import atomic, buckets
from qinco2_jax.storage.own import mapped

# Whatever builds or tunes needs JAX or Faiss, and is imported where it is used.
if TYPE_CHECKING:
    from qinco2_jax.codec.config import ModelConfig
    from qinco2_jax.codec.model import Model
    from qinco2_jax.codec.plan import EncodeArguments
    from qinco2_jax.search.query.originals import OriginalsLike
    from qinco2_jax.search.query.tuning import OperatingPoint
    from qinco2_jax.search.store.lists import Lists
    from qinco2_jax.search.store.tables import Tables
    from qinco2_jax.training.config import TrainConfig


class Index:
    """Stores vectors as codes with int64 ids, and finds the nearest to a query.

    Make one with `build`, `train`, `from_model` or `load`. Any number of threads may search while
    others add or remove, and a change that fails leaves the index as it was. `len(index)` counts
    the vectors, and `id in index` looks for one.
    """

    def __init__(self, tables: Tables, lists: Lists, settings: Settings) -> None:
        self._unchecked = View(Searcher(tables), lists, settings)
        self._changing, self._saving, self._seen = threading.Lock(), threading.Lock(), atomic.Seen()
        self._unverified: list[mapped.Archive] = []

    @property
    def _view(self) -> View:
        if self._unverified:
            mapped.check_unchanged(self._unverified)
        return self._unchecked

    @_view.setter
    def _view(self, view: View) -> None:
        self._unchecked = view

    def __reduce__(self) -> tuple[Callable[..., "Index"], tuple[Any, ...]]:
        self._write(file := io.BytesIO())
        return _from_bytes, (file.getvalue(), *self._seen.parts())

    @classmethod
    @needing_packages()
    def build(
        cls,
        vectors: RowsLike,
        code_size: int | None = None,
        metric: str | None = None,
        *,
        prefer: str = "size",
        refine_bits: int = 0,
        ids: Ids | None = None,
        effort: float | None = None,
        sample: RowsLike | None = None,
        ranking: str = "calibrated",
        expected_size: int | None = None,
        pairwise: bool | None = None,
        num_lists: int | None = None,
        config: ModelConfig | None = None,
        train_config: TrainConfig | None = None,
        workdir: atomic.PathLike | None = None,
        progress: bool = True,
    ) -> "Index":
        """`train`, and then `add`. The arguments not listed are those of `train`.

        Args:
            vectors: An (n, d) array, or the result of `open_vectors`.
            ids: As for `add`. By default, the row numbers.
            sample: The vectors to train on, if not `vectors`.
            workdir: A folder from which the same call resumes, if it was stopped.
        """
        rows = as_vectors(vectors)
        learned = rows if sample is None else as_vectors(sample, rows.shape[1])
        new = None if ids is None else ids_lib.check_new(ids, len(rows), None)
        index = cls.train(
            learned, code_size, metric or rows.metric, prefer=prefer, refine_bits=refine_bits,
            effort=effort, ranking=ranking, pairwise=pairwise, num_lists=num_lists, config=config,
            expected_size=(len(rows) or None) if expected_size is None else expected_size,
            train_config=train_config, workdir=workdir, progress=progress,
        )  # fmt: skip
        with filling.from_vectors(
            index._view.tables, rows, {}, progress, workdir, may_spill=True
        ) as parts:
            index._insert(parts, len(rows), new, replace=False)
        return index

    @classmethod
    @needing_packages()
    def train(
        cls,
        sample: RowsLike,
        code_size: int | None = None,
        metric: str | None = None,
        *,
        prefer: str = "size",
        refine_bits: int = 0,
        effort: float | None = None,
        ranking: str = "calibrated",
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
                `config`'s, or else 32 from 256 dimensions and 8 below.
            metric: "l2", "ip" or "cosine". The default is the file's own, or else "l2".
            prefer: "size" gives the most recall for the bytes. "speed" takes codes of 4 bits, which
                are scanned several times as fast and need no training. `code_size` is then in
                bytes: by default 64 from 256 dimensions, and up to 32 below.
            refine_bits: 0, or 1, 2, 3, 4 or 8 more bits for each dimension, by which a search
                re-ranks its shortlist. With `mmap` they stay on disk.
            effort: The effort with which `add` encodes. By default the build raises it for as long
                as the lower error repays the time.
            ranking: "calibrated" stores a few bytes about each original, and estimates the true
                distances. "decoded" gives the distances to the decoded vectors.
            expected_size: How many vectors the index will hold (n). By default, the sample's size.
            pairwise: Whether to fit the paper's pairwise decoder. By default only a very large
                index with the decoded ranking gets one: it takes hundreds of megabytes.
            num_lists: By default `config`'s, or a power of two from 2 √n to 4 √n, or up to 6 √n
                with prefer="speed". A small sample gives fewer.
            config: The rest of the architecture. By default the preset "additive" from 256
                dimensions, and "XS" below.
            train_config: As for `train`. Its `max_seconds` covers the decoders too.
            workdir: As for `train`.
            progress: Whether to show progress bars.
        """
        from qinco2_jax.search.build import pipeline, recipe, whole
        from qinco2_jax.training.config import TrainConfig

        rows = as_vectors(sample)
        size = max(1, len(rows)) if expected_size is None else expected_size
        metric = choose_metric(metric, rows)  # and never a workdir's earlier one
        request = pipeline.Request(metric, size, pairwise, ranking, progress, refine_bits, effort)
        train_config = train_config or TrainConfig()
        training = recipe.Training(prefer, code_size, num_lists, config, train_config)
        return cls(*whole.train(rows, training, request.checked(rows), workdir))

    @classmethod
    @needing_packages()
    def from_model(
        cls,
        model: Model,
        sample: RowsLike,
        metric: str | None = None,
        *,
        refine_bits: int = 0,
        effort: float | None = None,
        ranking: str = "calibrated",
        expected_size: int | None = None,
        pairwise: bool | None = None,
        num_lists: int | None = None,
        progress: bool = True,
    ) -> "Index":
        """Fits the decoders for a model, with or without IVF, and returns an empty index.

        For cosine, a model trained on vectors of length 1 does best. `num_lists` is for a model
        without IVF. The other arguments are those of `train`.
        """
        from qinco2_jax.search.build import pipeline

        rows = as_vectors(sample, model.dim)
        size = max(1, len(rows)) if expected_size is None else expected_size
        metric = choose_metric(metric, rows, model)
        request = pipeline.Request(metric, size, pairwise, ranking, progress, refine_bits, effort)
        return cls(*pipeline.fit_parts(model, rows, request.checked(rows), num_lists))

    @classmethod
    def load(cls, path: atomic.PathLike, mmap: bool = False) -> Index:
        """Reads an index. With `mmap` the lists stay on disk, and only `save` checks them."""
        place = (seen := atomic.Seen()).loading(path)
        with buckets.local_copy(place) as file:  # a map outlives its file's name
            parts, unverified = index_file.read(file, mmap)
        with reading(place, "index"):  # tables that do not fit each other are noticed here
            index = cls(*parts)
        index._unverified, index._seen = unverified, seen
        return index

    def save(self, path: atomic.PathLike, *, overwrite: bool = False) -> None:
        """Writes the index, with its model and settings, as one file, atomically.

        If another program has saved to `path` since this index was loaded from there or saved
        there, that file stays, and this call is refused. `overwrite` replaces it all the same.
        A file that is not an index is never replaced.
        """
        mapped.check_unchanged(self._unverified)  # now, since overwrite=True cannot mend that
        atomic.check_output(path, kind="index")
        with self._saving, atomic.open_atomic(path, self._seen, overwrite) as file:
            self._write(file)

    @property
    def model(self) -> Model:
        """The quantizer."""
        return self._view.tables.decoders.model

    @property
    def metric(self) -> str:
        """One of "l2", "ip" and "cosine"."""
        return self._view.tables.metric.name

    @property
    def ranking(self) -> str:
        """Either "decoded" or "calibrated"."""
        return "calibrated" if self._view.tables.is_calibrated else "decoded"

    @property
    def num_lists(self) -> int:
        """How many inverted lists there are."""
        return self._view.tables.num_lists

    @property
    def settings(self) -> dict[str, Any]:
        """A copy of the defaults of `search` without originals. `configure` changes them."""
        values = self._view.defaults()._asdict()
        return {name: value for name, value in values.items() if name != "exact_shortlist"}

    def configure(self, **settings: float | None) -> None:
        """Makes your own values the defaults of `search`. A filter still widens the probing.

        It takes the settings from `nprobe` to `exact_shortlist`, and `save` keeps them. None takes
        off a value that you or `tune` chose, so that the measured one holds again. Putting back the
        value that you replaced takes yours off too.
        """
        with self._changing:
            view = self._view
            facts = len(view.lists), bool(view.tables.decoders.middle)
            self._view = view.changed(settings=view.settings.configured(settings, *facts))

    def describe(self) -> dict[str, Any]:
        """A dict of the facts that apply to this index.

        Attributes:
            vectors, dimension, metric, ranking, lists: As their names say.
            codes, code_bytes: The kind of a vector's main code, and its size.
            refine_bits: If there are refinement codes.
            bytes_per_vector: All that a file holds for each, with the id.
            list_sizes: The "min", "median" and "max" of the vectors in a list.
            route: The stages of a default search without originals.
            settings: Those defaults of `search` that have an effect.
            measured_recall: The 10@10 of the measured defaults, on the build's sample.
            tuned: After `tune`, the "recall" that it reached, with its "k" and "neighbors", and
                whether it had "originals".
        """
        return description.describe(self._view)

    def __setattr__(self, name: str, value: Any) -> None:
        """`index.nprobe = 8`, as one would write for Faiss, calls `configure`."""
        is_setting = name in Knobs._fields or name in ("efSearch", "k_factor", "max_codes")
        if is_setting and "_unchecked" in vars(self):
            return self.configure(**{name: value})  # which refuses Faiss's other names
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name not in Knobs._fields:
            raise AttributeError(f"'Index' object has no attribute {name!r}")
        return getattr(self._view.defaults(), name)

    def __len__(self) -> int:
        return len(self._unchecked.lists)

    def __contains__(self, id_: object) -> bool:
        is_id = isinstance(id_, int | np.integer) and 0 <= id_ <= MAX_ID
        return bool(is_id and len(self._view.lists.only(np.array([id_], np.int64)).ids))

    def __repr__(self) -> str:
        text = "{vectors:,} vectors of {bytes_per_vector} bytes, {metric}, {codes}, {lists:,} lists"
        return f"Index({text.format(**description.describe(self._unchecked))})"

    def ids(self) -> np.ndarray:
        """All the ids, in increasing order."""
        return np.sort(np.concatenate([np.empty(0, np.int64), *self._view.lists.id_blocks()]))

    def memory_usage(self) -> dict[str, int]:
        """Bytes: `vectors` grows with the index, and the others are fixed."""
        tables, segments = self._view.tables, self._view.lists.segments
        decoders, weights = tables.decoders, tables.decoders.weights.arrays()
        pairs = (decoders.pairwise, decoders.centroid_codes)
        additive = decoders.additive.codebooks.nbytes + decoders.bases.nbytes
        return {
            "vectors": sum(segment.nbytes for segment in segments),
            "model": sum(a.nbytes for name, a in weights.items() if name.startswith("params")),
            "lists": decoders.coarse.nbytes + sum(segment.offsets.nbytes for segment in segments),
            "additive": additive + (tables.refinement.axes.nbytes if tables.refinement else 0),
            "pairwise": sum(table.nbytes for table in pairs if table is not None),
            "shallow": decoders.shallow.nbytes if decoders.shallow else 0,
        }

    @needing_packages()
    def add(
        self,
        vectors: RowsLike,
        ids: Ids | None = None,
        *,
        replace: bool = False,
        workdir: atomic.PathLike | None = None,
        progress: bool = True,
        **options: Unpack[EncodeArguments],
    ) -> np.ndarray:
        """Encodes vectors, adds them, and returns their ids.

        Args:
            vectors: An (n, d) array, the result of `open_vectors`, or one vector.
            ids: New integers from 0 up. By default they go on from the largest ever added.
            replace: Whether an id that is in use gets the new vector. Otherwise it is refused.
            workdir: A folder for what has been encoded, from which the same call resumes.
            progress: Whether to show a progress bar.
            **options: The options of `encode`. The default effort is the index's own.
        """
        rows = as_vectors(vectors, self._view.tables.dim)
        new = self._new_ids(ids, len(rows), replace)
        with filling.from_vectors(self._view.tables, rows, options, progress, workdir) as parts:
            return self._insert(parts, len(rows), new, replace)

    @needing_packages()
    def add_codes(
        self, codes: RowsLike, ids: Ids | None = None, *, replace: bool = False
    ) -> np.ndarray:
        """Adds full-length codes that this index's model made.

        For a cosine index, they must be the codes of vectors of length 1.
        Under the calibrated ranking they get the typical correction. Refinement codes need the
        vectors, and so add nothing to these rows.
        """
        rows = as_codes(codes, self._view.tables.decoders.weights, self.metric)
        new = self._new_ids(ids, len(rows), replace)
        return self._insert(filling.from_codes(self._view.tables, rows), len(rows), new, replace)

    def remove(self, ids: Ids) -> None:
        """Removes vectors, all of which must be there."""
        wanted = as_id_set(ids)
        with self._changing:
            lists = self._view.lists
            rest = lists.without(wanted)
            if len(lists) - len(rest) != len(np.unique(wanted)):
                ids_lib.locate(lists, wanted)  # raises an error that names the unknown id
            self._view = self._view.changed(lists=rest)

    def merge(self, *others: Index | atomic.PathLike) -> None:
        """Adds the vectors of indexes that have the same tables and other ids.

        A path is loaded with `mmap`, and only its lists are kept. If any index is mapped, the lists
        stay in their files, and `save` joins them.
        """
        labels, several, unverified, seen = [[*self._seen.loaded, "this index"][0]], [], [], []
        for number, other in enumerate(others, 1):
            if isinstance(other, str | os.PathLike):
                other = Index.load(other, mmap=True)
            if not isinstance(other, Index):
                raise InputError(f"merge takes indexes or paths, not a {type(other).__name__}.")
            labels.append([*other._seen.loaded, f"the other index {number}"][0])
            seen.append(other._seen)
            merging.check_same_tables(self._view.tables, other._view.tables, labels[-1])
            several.append(other._view.lists)
            unverified += other._unverified
        with self._changing:
            unverified += self._unverified
            lists = merging.joined([self._view.lists, *several], labels, may_copy=not unverified)
            self._unverified, self._view = unverified, self._view.changed(lists=lists)
            for theirs in seen:  # this index now stands for their files too
                self._seen.loaded += theirs.loaded
                self._seen.stamps |= theirs.stamps

    def reconstruct(self, ids: Ids) -> np.ndarray:
        """The decoded vectors with these ids, refined if there are codes for that.

        Under cosine they have length 1.
        """
        wanted, view = as_ids(ids), self._view
        vectors = view.tables.reconstruct(ids_lib.locate(view.lists, wanted.ravel()))
        vectors = unit_length(vectors) if self.metric == "cosine" else vectors
        return vectors.reshape(*wanted.shape, view.tables.dim)

    def prepare_filter(self, ids: Ids) -> Filter:
        """A value for `allowed_ids` that costs next to nothing to use, even after changes."""
        prepared = Filter(ids)
        prepared.select(self._view.lists)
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
        patience: int | None = None,
        tail_margin: float | None = None,
        allowed_ids: Allowed = None,
        originals: OriginalsLike | None = None,
        exact_shortlist: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Finds each query's nearest vectors. A shortlist below `k` is raised to it.

        Args:
            queries: (n, d), or one vector, which counts as one row.
            k: Results for each query.
            nprobe: How many lists are always scanned. Given without `patience`, no more are.
            aq_shortlist: Candidates that the scan passes on, as to the refinement codes.
            pair_shortlist: The most candidates that go to the network. 0 skips it. If it is below
                `aq_shortlist`, a shallow or pairwise decoder chooses them, if the index has one.
            ef_search: The width of the search for lists, if they have an HNSW graph.
            patience: The scan goes on until so many lists in a row have added nothing to the best.
            tail_margin: How much the scan hopes for from the bytes of a code that it has not read
                yet, in standard deviations. A larger value skips fewer codes, and infinity none.
            allowed_ids: Only these ids are returned. Unknown ones are ignored. To use the same ids
                again, pass the result of `prepare_filter`. A sequence of sequences or of prepared
                filters, or a matrix, gives each query its own, and must have one for each. A data
                frame stands for its only column.
            originals: The indexed vectors, for exact distances: a matrix or `open_vectors` result
                whose row numbers are the ids, or a function from an array of ids to their rows.
            exact_shortlist: Candidates whose originals are read. They come straight from the scan,
                unless a longer `pair_shortlist` asks the network to choose them.

        Returns:
            (n, k) distances and ids: squared L2 ascending, or similarity descending. Where there
            are fewer than `k`, the id is -1 and the distance is infinitely bad.
        """
        knobs = Knobs(
            nprobe, aq_shortlist, pair_shortlist, ef_search, patience, tail_margin, exact_shortlist
        )
        view = self._view
        return view.search(view.read(queries), k, knobs, allowed_ids, originals)

    def range_search(
        self,
        queries: RowsLike,
        radius: float,
        *,
        allowed_ids: Allowed = None,
        originals: OriginalsLike | None = None,
        nprobe: int | None = None,
        max_results: int = 10_000_000,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Finds the vectors within a radius. Like `search`, it can miss some.

        The arguments not listed are those of `search`.

        Args:
            radius: Squared L2 distances below it are returned, or similarities above it.
            max_results: More than so many, over all queries, are refused.

        Returns:
            `limits`, `distances` and `ids`, as in Faiss: query i has the results from `limits[i]`
            to `limits[i + 1]`, best first.
        """
        radius = limits.check_float("radius", radius, -math.inf, math.inf)
        most, view = limits.check_int("max_results", max_results, 1, limits.MAX_RESULTS), self._view
        rows, knobs = view.read(queries), Knobs(nprobe)
        return within(view, rows, radius, most, allowed_ids, knobs=knobs, originals=originals)

    def warm_up(self, *, adding: bool = True) -> None:
        """Compiles all that searching and adding need, so that no call waits for that.

        Without a network, a search needs no compiling. JAX then stays unimported with
        `adding=False`, or if the index prefers speed. If adding lacks a package, this warns.
        """
        tables = self._view.tables
        if tables.config.has_network:
            self._view.searcher.by_model.warm_up()
        try:
            with needing_packages():
                if adding:
                    coders.warm_up(tables)
        except NotInstalled as error:
            message = f"This index can search, but not add: call warm_up(adding=False). {error}"
            warn(message)

    @needing_packages()
    def recalibrate(self, vectors: RowsLike, ids: Ids | None = None) -> None:
        """Measures the defaults of `search` again, for what the index holds now.

        It takes off what `tune` chose, and keeps what you gave to `configure`.

        Args:
            vectors: Those in the index, or many of them. They are not encoded again.
            ids: Theirs. By default the row numbers, of which those that were removed are skipped.
        """
        from qinco2_jax.search.build import defaults

        rows, view = as_vectors(vectors, self._view.tables.dim), self._view
        known = None if ids is None else ids_lib.check_new(ids, len(rows), None)
        tables, measured = defaults.measure_again(view.tables, view.lists, rows, known)
        with self._changing:
            settings = Settings(measured, chosen=self._view.settings.chosen)
            self._view = View(Searcher(tables), self._view.lists, settings)

    @needing_packages()
    def tune(
        self,
        queries: RowsLike,
        ground_truth: RowsLike,
        *,
        k: int = 1,
        neighbors: int = 1,
        originals: OriginalsLike | None = None,
        target_recall: float | None = None,
    ) -> list[OperatingPoint]:
        """Tries settings, and returns the Pareto front of speed and recall, fastest first.

        Args:
            queries: A thousand or so, like those to come.
            ground_truth: Each query's true nearest ids, nearest first.
            k: Results for each query.
            neighbors: How many true ids count. The recall is R@k with 1, and 10@10 if both are 10.
            originals: As for `search`, to tune the search that has them.
            target_recall: If given, from 0 to 1, the fastest point that reaches it becomes the
                default of `search`, in place of any earlier choice.
        """
        from qinco2_jax.evaluation import scores
        from qinco2_jax.search.query import tuning

        k = limits.check_int("k", k, 1, limits.MAX_NEIGHBORS)
        neighbors = limits.check_int("neighbors", neighbors, 1, k)
        if target_recall is not None:
            limits.check_float("target_recall", target_recall, 0, 1)
        view = self._view
        rows = view.read(queries)
        limits.check_int("The number of queries", len(rows), 1)
        truth = scores.first_neighbors(ground_truth, len(rows), neighbors)
        ids_lib.locate(view.lists, truth.ravel(), "The ground truth is for another database. ")
        front = tuning.pareto_front(Measurer(view, rows, truth, originals), k)
        if target_recall is not None:
            point, is_exact = tuning.fastest(front, target_recall), originals is not None
            found = {"neighbors": neighbors, "recall": point.recall}
            tuned = Tuned(Knobs(**point.settings), len(view.lists), k, is_exact, **found)  # type: ignore[arg-type]
            with self._changing:
                self._view = self._view.changed(settings=self._view.settings.after_tuning(tuned))
        return front

    def _new_ids(self, ids: Ids | None, count: int, replace: bool) -> np.ndarray | None:
        if ids is None and replace:
            raise InputError("replace needs the ids of the vectors to replace.")
        in_use = None if replace else self._view.lists
        return None if ids is None else ids_lib.check_new(ids, count, in_use)

    def _insert(self, parts: Any, count: int, ids: np.ndarray | None, replace: bool) -> np.ndarray:
        with self._changing:
            rest = self._view.lists
            if ids is None:
                ids = ids_lib.following(rest, count)
            elif replace:
                rest = rest.without(ids)
            elif len(rest):  # again, since another thread may have added the same ids meanwhile
                ids_lib.check_new(ids, count, rest)
            segments = rest.segments_of(filling.Blocks(self._view.tables, parts, ids))
            self._view = self._view.changed(lists=rest.added(segments))
        return ids

    def _write(self, file: Any) -> None:
        with self._changing:
            view, unverified = self._view, self._unverified
        with mapped.copying(unverified):
            index_file.write(file, view.tables, view.lists, view.settings)


def _from_bytes(data: bytes, *seen: Any) -> Index:
    """Loads a pickled index. Pickles refer to this function, so do not move or rename it."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "pickled.index")).write_bytes(data)
        index = Index(*index_file.read(path, mmap=False)[0])
    index._seen = atomic.Seen(*seen)
    return index
