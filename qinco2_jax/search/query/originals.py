"""Exact re-ranking: the caller's own vectors, of which only the shortlisted rows are read."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.host.rows import RowsLike, as_vectors
from qinco2_jax.search import sizes
from qinco2_jax.search.native import library
from qinco2_jax.search.query.candidates import SURPRISE, Candidates
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.query.stages import PairCosts, Pairs
from qinco2_jax.search.score.block import Block, Numbers
from qinco2_jax.search.score.decoders import MOST_CHECKED
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.tables import Tables

OriginalsLike: TypeAlias = RowsLike | Callable[[np.ndarray], RowsLike]

_FEWEST_CHECKED = 6  # the fewest rows that a check compares with their codes


class Originals:
    """The stage that re-ranks by the caller's vectors: a matrix indexed by id, or a function.

    Attributes:
        given: What the caller gave.
        compiled: `given` as the compiled library takes it, or None if the library cannot read it.
    """

    def __init__(self, source: OriginalsLike, tables: Tables) -> None:
        self.given, self._tables = source, tables
        self._source = source if callable(source) else as_vectors(source, tables.dim)
        self.compiled = (
            None if callable(self._source) else library.RowMatrix.of(self._source.mapped())
        )

    def __call__(self, queries: Vectors, pairs: Pairs) -> PairCosts:
        is_cheap = not callable(self._source) and self._source.is_random_access
        size = (sizes.CACHE_VALUES if is_cheap else sizes.SAMPLE_VALUES // 2) // self._tables.dim
        rows, costs, samples, start = _checked_rows(len(pairs.block.ids)), [], [], 0
        for part in pairs.split(max(1, size)):
            vectors = self.read(part.block.ids)
            costs.append(part.costs(queries, vectors, self._tables.metric))
            samples.append(vectors[rows[(rows >= start) & (rows < start + len(vectors))] - start])
            start += len(vectors)
        check(self._tables, np.concatenate(samples), pairs.block.take(rows))
        return np.concatenate(costs)

    def read(self, ids: Numbers) -> Vectors:
        """The vectors with these increasing ids."""
        if callable(self._source):
            rows = as_vectors(self._source(ids.copy()), self._tables.dim)
            if len(rows) != len(ids):
                raise InputError(f"originals gave {len(rows):,} rows for {len(ids):,} ids.")
            return rows.read()
        if ids[-1] >= len(self._source):
            raise InputError(
                f"{self._source.source} has {len(self._source):,} rows, but the index has the id "
                f"{ids[-1]:,}. Give the indexed vectors, whose row numbers must be the ids."
            )
        return self._source.pick(ids)


class Verifier:
    """Checks the originals that the compiled library has read.

    A check takes longer than a quick query. So an array gets one when it is first seen, and again
    whenever its exact costs differ from the scan's estimates by more than a code's usual error.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, self._limit = tables, tables.metric.as_cost(tables.usual_error)
        self._known: Callable[[], Any] = lambda: None

    def verify(self, originals: Originals, selected: Selected, found: Candidates) -> None:
        """Refuses originals that are not the indexed vectors, or a missing or non-finite row."""
        surprises = found.reports[:, SURPRISE]
        if max(surprises.tolist()) <= self._limit and self._known() is originals.given:
            return
        if (is_unreadable := (found.costs == -np.inf) & (found.ids >= 0)).any():
            originals.read(np.unique(found.ids[is_unreadable]))  # raises an error that says why
        keys = found.keys[np.argsort(-surprises)[:MOST_CHECKED]].ravel()
        keys = np.unique(keys[keys >= 0])
        if len(keys) < _FEWEST_CHECKED:
            keys = np.union1d(keys, selected.sample_keys(_FEWEST_CHECKED))
        block = selected.take(keys[_checked_rows(len(keys))])
        assert originals.compiled is not None
        block = block.take(
            np.argsort(block.ids)[: np.count_nonzero(block.ids < originals.compiled.rows)]
        )
        if len(block.ids):
            check(self._tables, originals.read(block.ids), block)
            with contextlib.suppress(TypeError):  # a list, which is then checked every time
                self._known = weakref.ref(originals.given)


def check(tables: Tables, originals: Vectors, stored: Block) -> None:
    """Refuses originals that are not those of the stored rows.

    They pass at once if they are about as near to their codes as the sample was. But rows that were
    added later may fit the model badly. So otherwise they are encoded again, and are refused only
    if the new codes are much nearer to them than the stored ones.
    """
    vectors, usual = tables.metric.scaled(originals), tables.usual_error

    def errors(approximations: Vectors) -> np.ndarray:
        return np.square(vectors - approximations, dtype=np.float64).sum(axis=1)

    near = np.sort(errors(tables.approximate(stored)))
    typical = near[len(near) // 2]
    if usual and typical <= usual and near[-1] <= 3 * usual:
        return
    fresh = errors(tables.decoders.quickly_coded(vectors))
    rounding = 1e-6 * tables.dim * float(tables.decoders.weights.scale) ** 2
    excess = errors(tables.decode(stored)) - fresh - rounding
    is_wrong, advice = excess > 9 * fresh + 3 * usual, ""
    if len(vectors) >= 4 and np.mean(excess > 0.5 * fresh) > 0.5:
        is_wrong = excess > 0.5 * fresh
    # Far outside the data, every code has about the same error. But a fresh one points the right
    # way, and so gains much more over the mean than one that was made for another vector.
    gains_less = excess > 0.1 * np.abs(errors(tables.decoders.mean) - fresh)
    if typical > 100 * (usual or np.inf) and gains_less.mean() > 0.5:
        is_wrong = gains_less
        advice = " They are far larger or smaller, like a scaled int8 copy: undo the scaling."
    if is_wrong.any():
        raise InputError(
            f"The originals are not the indexed vectors: their row for the id "
            f"{stored.ids[is_wrong.argmax()]:,} does not match its code.{advice} Give the same "
            "vectors in the same order or, if the ids are not row numbers, a function from ids to "
            "rows."
        )


def _checked_rows(count: int) -> Numbers:
    checked = min(count, max(count // 16, _FEWEST_CHECKED), MOST_CHECKED)
    return (2 * np.arange(checked) + 1) * count // max(2 * checked, 1)
