"""MSE and recall, against ground truth that has been checked."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Unpack

import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeArguments
from qinco2_jax.errors import InputError
from qinco2_jax.evaluation import exact
from qinco2_jax.host import batches, metrics
from qinco2_jax.host.rows import Rows, RowsLike, as_rows, as_vectors

RANKS = (1, 10, 100)

_SPOT_CHECKS = 32
_TIE = 1e-6  # relative
_BLOCK_ROWS = 2**15


def evaluate(
    model: Model,
    database: RowsLike,
    queries: RowsLike | None = None,
    ground_truth: RowsLike | None = None,
    *,
    metric: str | None = None,
    progress: bool = True,
    **options: Unpack[EncodeArguments],
) -> dict[str, float]:
    """Encodes a database, and measures the error and the recall of exhaustive search.

    Args:
        model: The quantizer.
        database: The vectors to compress. Under cosine they are scaled to one length first.
        queries: Without them, only the MSE is measured.
        ground_truth: Each query's nearest rows of the database. By default it is computed.
        metric: "l2", "ip" or "cosine". The default is the model's, or the file's, or else "l2".
        progress: Whether to show a progress bar.
        **options: The options of `encode`.

    Returns:
        `mse` and, with queries, `recall_at_1`, `recall_at_10` and `recall_at_100`, from 0 to 1.
    """
    database = _checked(database, model.dim)
    metric = metrics.choose_metric(metric, database, model)
    model = metrics.under_metric(model, metric)
    task = None if queries is None else Task(database, queries, ground_truth, metric)
    targets = metrics.for_metric(database, metric, model)
    return score_model(model, targets, task, progress, **options)


def score_model(
    model: Model, targets: Rows, task: "Task | None", progress: bool = True, **options: Any
) -> dict[str, float]:
    """`score` for a model's reconstructions of `targets`."""
    codes = batches.encode_dataset(model, targets, progress=progress, **options)
    starts = range(0, len(codes), _BLOCK_ROWS)
    decoded = (
        batches.decode_dataset(model, codes[s : s + _BLOCK_ROWS], progress=False) for s in starts
    )
    return score(targets, decoded, task)


class Task:
    """Queries with their true nearest neighbours in a database."""

    def __init__(
        self,
        database: RowsLike,
        queries: RowsLike,
        ground_truth: RowsLike | None = None,
        metric: str = "l2",
    ) -> None:
        self.database, self.metric = as_rows(database), metric
        self.queries = _checked(queries, self.database.shape[1]).read()
        if ground_truth is None:
            self.truth = self._search(self.queries)
        else:
            self.truth = first_neighbors(ground_truth, len(self.queries))[:, 0]
            self._spot_check(as_rows(ground_truth).source)

    def recalls(self, found: np.ndarray, ranks: Sequence[int] = RANKS) -> dict[str, float]:
        """R@k of rows found for each query. One that ties with the true neighbour is a hit."""
        block = max(1, 2**21 // (found.shape[1] * self.database.shape[1]))
        parts = [slice(start, start + block) for start in range(0, len(found), block)]
        hits = np.concatenate([self._is_as_good(p, found[p], self.truth[p]) for p in parts])
        return {f"recall_at_{k}": float(hits[:, :k].any(axis=1).mean()) for k in ranks}

    def _search(self, queries: np.ndarray) -> np.ndarray:
        return exact.exact_neighbors(queries, self.database, 1, self.metric)[1][:, 0]

    def _costs(self, queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(np.maximum(rows, 0), return_inverse=True)
        neighbors = self.database.pick(distinct)[places.reshape(rows.shape)]
        return np.where(rows < 0, np.inf, metrics.costs(queries, neighbors, self.metric))

    def _is_as_good(
        self, which: Any, rows: np.ndarray, best: np.ndarray, tie: float = _TIE
    ) -> np.ndarray:
        costs = self._costs(self.queries[which], np.column_stack([best, rows]))
        return costs[:, 1:] <= costs[:, :1] + tie * np.abs(costs[:, :1])

    def _spot_check(self, source: str) -> None:
        advice = "Check the metric, or leave the ground truth out to have it computed."
        if self.truth.max() >= len(self.database):
            raise InputError(
                f"{source} is ground truth for a larger database: it names row "
                f"{self.truth.max():,}, and this one has {len(self.database):,} rows. {advice}"
            )
        which = np.unique(np.linspace(0, len(self.truth) - 1, _SPOT_CHECKS).astype(int))
        best = self._search(self.queries[which])
        wrong = int((~self._is_as_good(which, self.truth[which, None], best, tie=1e-3)).sum())
        if wrong > len(which) // 16:  # published files have a few errors of their own
            raise InputError(
                f"{source} is ground truth for another database, other queries or a metric other "
                f"than {self.metric}: {wrong} of {len(which)} queries have a nearer row. {advice}"
            )


def first_neighbors(ground_truth: RowsLike, num_queries: int, count: int = 1) -> np.ndarray:
    """The first `count` columns of ground truth, whose shape and type are checked."""
    source, ids = as_rows(ground_truth).source, np.asarray(ground_truth)
    if (ids.shape in ((num_queries,), (1, num_queries)) and num_queries > 1) or ids.ndim == 1:
        ids = ids.reshape(-1, 1)
    if ids.ndim != 2 or len(ids) != num_queries or not ids.shape[1]:
        raise InputError(
            f"{source} has shape {ids.shape}, but ground truth needs a row "
            f"for each of the {num_queries:,} queries."
        )
    if ids.shape[1] < count:
        raise InputError(f"{source} has {ids.shape[1]} neighbours a query, and {count} are needed.")
    if ids.dtype.kind not in "iu" or ids[:, :count].min(initial=0) < 0:
        raise InputError(f"{source} is not ground truth: it must hold integer ids from 0 up.")
    return ids[:, :count].astype(np.int64)


def score(
    originals: RowsLike, reconstructions: Iterable[np.ndarray], task: Task | None
) -> dict[str, float]:
    """The MSE and the recalls of any codec, given its reconstructions in consecutive blocks."""
    total, rows = 0.0, as_rows(originals)

    def measured() -> Iterator[np.ndarray]:
        nonlocal total
        start = 0
        for block in reconstructions:
            original = rows.read(start, start + len(block))
            total += float(np.square(original - block, dtype=np.float64).sum())
            start += len(block)
            if task is not None and task.metric == "cosine":
                block = block * original.any(axis=1, keepdims=True)  # as an index does
            yield block

    if task is None:
        collections.deque(measured(), maxlen=0)
        return {"mse": total / len(rows)}
    found = exact.nearest(task.queries, measured(), max(RANKS), task.metric)
    return {"mse": total / len(rows)} | task.recalls(found)


def _checked(value: RowsLike, dim: int) -> Rows:
    vectors = as_vectors(value, dim)
    if not len(vectors):
        raise InputError(f"{vectors.source} has 0 vectors, and at least 1 is needed.")
    return vectors
