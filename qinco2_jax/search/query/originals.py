"""Exact re-ranking: the caller's own vectors, of which only the shortlisted rows are read."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.host import batches
from qinco2_jax.host.rows import RowsLike, as_vectors
from qinco2_jax.search.query.stages import PairCosts, Pairs
from qinco2_jax.search.query.vectors import scale_rows
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.lists import Block, Numbers
from qinco2_jax.search.store.tables import Tables

OriginalsLike: TypeAlias = RowsLike | Callable[[np.ndarray], RowsLike]

_FEWEST_CHECKED, MOST_CHECKED = 6, 16  # rows of a call
_CHECK_EFFORT = 0.02  # so low that a stored code is seldom worse
_READ_VALUES, _MAPPED_VALUES = 2**26, 2**17  # at a time; where reading is cheap, a cache's worth


class Originals:
    """The stage for a matrix whose row numbers are the ids, or a function from ids to rows."""

    def __init__(self, source: OriginalsLike, tables: Tables) -> None:
        self._tables = tables
        self._source = source if callable(source) else as_vectors(source, tables.model.dim)

    def __call__(self, queries: Vectors, pairs: Pairs) -> PairCosts:
        is_cheap = not callable(self._source) and self._source.is_random_access
        size = (_MAPPED_VALUES if is_cheap else _READ_VALUES) // self._tables.model.dim
        count, metric = len(pairs.block.ids), self._tables.metric
        checked = min(count, max(count // 16, _FEWEST_CHECKED), MOST_CHECKED)
        rows = (2 * np.arange(checked) + 1) * count // (2 * checked)
        costs, samples, start = [], [], 0
        for part in pairs.split(max(1, size)):
            vectors = np.require(
                self.read(part.block.ids), None, ("C", "W", "O")
            )  # it may be scaled
            if metric.ignores_length:
                scale_rows(vectors, metric.length)
            costs.append(part.costs(queries, vectors, metric))
            samples.append(vectors[rows[(rows >= start) & (rows < start + len(vectors))] - start])
            start += len(vectors)
        check(self._tables, np.concatenate(samples), Block(*(field[rows] for field in pairs.block)))
        return np.concatenate(costs)

    def read(self, ids: Numbers) -> Vectors:
        """The vectors with these increasing ids."""
        if callable(self._source):
            rows = as_vectors(self._source(ids.copy()), self._tables.model.dim)
            if len(rows) != len(ids):
                raise InputError(f"originals gave {len(rows):,} rows for {len(ids):,} ids.")
            return np.array(rows.read())
        if ids[-1] >= len(self._source):
            raise InputError(
                f"{self._source.source} has {len(self._source):,} rows, but the index has the id "
                f"{ids[-1]:,}. Give the indexed vectors, whose row numbers must be the ids."
            )
        return self._source.pick(ids)


def check(tables: Tables, vectors: Vectors, stored: Block) -> None:
    """Refuses a few scaled rows that are far from their codes, unless no code would be nearer."""

    def errors(approximations: Vectors) -> np.ndarray:
        return np.square(vectors - approximations, dtype=np.float64).sum(axis=1)

    near = np.sort(errors(tables.approximate(stored.lists, stored.entries)))
    typical = near[len(near) // 2]
    if tables.usual_error and typical <= tables.usual_error and near[-1] <= 3 * tables.usual_error:
        return
    model, decoded = tables.model, tables.decode(stored.lists, stored.entries)
    fresh = errors(_encoded_again(tables, vectors))
    excess = errors(decoded) - fresh - 1e-6 * model.dim * float(model.scale) ** 2  # and rounding
    is_wrong, advice = excess > 9 * fresh + 3 * tables.usual_error, ""
    if len(vectors) >= 4 and np.mean(excess > 0.5 * fresh) > 0.5:
        is_wrong = excess > 0.5 * fresh
    # Far outside the data, every code has about the same error. But a fresh one points the right
    # way, and so gains much more over the mean than one that was made for another vector.
    gains_less = excess > 0.1 * np.abs(errors(tables.decoders.mean) - fresh)
    if typical > 100 * (tables.usual_error or np.inf) and gains_less.mean() > 0.5:
        is_wrong = gains_less
        advice = " They are far larger or smaller, like a scaled int8 copy: undo the scaling."
    if is_wrong.any():
        raise InputError(
            f"The originals are not the indexed vectors: their row for the id "
            f"{stored.ids[is_wrong.argmax()]:,} does not match its code.{advice} Give the same "
            "vectors in the same order or, if the ids are not row numbers, a function from ids to "
            "rows."
        )


def warm_up(tables: Tables, pairs: Pairs) -> None:
    """Compiles the stage and its check, given one pair."""
    vectors = tables.decode(pairs.block.lists, pairs.block.entries)
    scale_rows(vectors, tables.metric.length)
    pairs.costs(vectors, vectors, tables.metric)
    _encoded_again(tables, vectors)


def _encoded_again(tables: Tables, vectors: Vectors) -> Vectors:
    """What the vectors decode to. They are padded to one size, which compiles once."""
    padded = np.resize(vectors, (MOST_CHECKED, vectors.shape[1]))
    codes = batches.encode_dataset(tables.model, padded, progress=False, effort=_CHECK_EFFORT)
    return batches.decode_dataset(tables.model, codes, progress=False)[: len(vectors)]
