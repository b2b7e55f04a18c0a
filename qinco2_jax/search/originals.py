"""Exact re-ranking: the caller's own vectors, of which only the shortlisted rows are read."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.host import batches, metrics
from qinco2_jax.host.rows import RowsLike, as_vectors
from qinco2_jax.search import stages
from qinco2_jax.search.scan import Candidates
from qinco2_jax.search.tables import Tables

OriginalsLike: TypeAlias = RowsLike | Callable[[np.ndarray], RowsLike]

_FEWEST_CHECKED, _MOST_CHECKED = 6, 16  # rows of a call
_CHECK_EFFORT = 0.02  # so low that a stored code is seldom worse


class Originals:
    """A matrix whose row numbers are the ids, or a function from ids to rows."""

    def __init__(self, source: OriginalsLike, tables: Tables) -> None:
        self._tables = tables
        self._source = source if callable(source) else as_vectors(source, tables.model.dim)

    def rerank(self, queries: np.ndarray, candidates: Candidates, k: int) -> Candidates:
        """The best `k` by exact distance."""
        return stages.rerank_by(queries, candidates, self._fetch, self._tables.metric, k)

    def _fetch(self, wanted: Candidates) -> np.ndarray:
        if callable(self._source):
            rows = as_vectors(self._source(wanted.ids.copy()), self._tables.model.dim)
            if len(rows) != len(wanted.ids):
                raise InputError(f"originals gave {len(rows):,} rows for {len(wanted.ids):,} ids.")
            vectors = rows.read()
        elif wanted.ids[-1] >= len(self._source):
            raise InputError(
                f"{self._source.source} has {len(self._source):,} rows, but the index has the id "
                f"{wanted.ids[-1]:,}. Give the indexed vectors, whose row numbers must be the ids."
            )
        else:
            vectors = self._source.pick(wanted.ids)
        count = min(max(len(vectors) // 16, _FEWEST_CHECKED), _MOST_CHECKED)
        some = slice(None, None, -(-len(vectors) // count))
        self._check(vectors[some], Candidates(*(field[some] for field in wanted)))
        return vectors

    def _check(self, vectors: np.ndarray, stored: Candidates) -> None:
        """Refuses rows that are far from their stored codes, unless no code would be nearer."""
        tables, model = self._tables, self._tables.model
        if tables.metric == "cosine":
            vectors = tables.length * metrics.unit_length(vectors)

        def errors(approximations: np.ndarray) -> np.ndarray:
            return np.square(vectors - approximations, dtype=np.float64).sum(axis=1)

        near = errors(tables.approximate(stored.lists, stored.entries)) / (tables.usual_error or 1)
        if tables.usual_error and np.median(near) <= 1 and near.max() <= 3:
            return
        codes = batches.encode_dataset(model, vectors, progress=False, effort=_CHECK_EFFORT)
        fresh = errors(batches.decode_dataset(model, codes, progress=False))
        excess = errors(tables.decode(stored.lists, stored.entries)) - fresh
        excess -= 1e-6 * model.dim * float(model.scale) ** 2  # rounding
        is_wrong = excess > 9 * fresh + 3 * tables.usual_error
        if len(vectors) >= 4 and np.mean(excess > 0.5 * fresh) > 0.5:
            is_wrong = excess > 0.5 * fresh
        if is_wrong.any():
            raise InputError(
                f"The originals are not the indexed vectors: their row for the id "
                f"{stored.ids[is_wrong.argmax()]:,} does not match its code. Give the same vectors "
                "in the same order or, if the ids are not row numbers, a function from ids to rows."
            )
