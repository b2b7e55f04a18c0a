"""Rows keep their values and their order through adding, removing, merging and saving."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.search import sizes
from qinco2_jax.search.store import lists
from tests.search.native_cases import Case, made

WITH_TAILS, IN_BLOCKS = Case(12, 10, 3, 17, 40, 600), Case(12, 0, 5, 16, 40, 600, "ip", bits=2)


def holding(index, block, **layout):
    """An index with the same tables, and these rows."""
    view = index._view
    empty = lists.Lists(dataclasses.replace(view.lists.layout, **layout), index.num_lists)
    return qj.Index(view.tables, empty.added(empty.segments_of([block])), view.settings)


def assert_holds(index, block):
    """A saved index has the usual rows and then the outliers, by list and then as they came."""
    found = pickle.loads(pickle.dumps(index))._view.lists.only(block.ids)
    assert len(index) == len(block.ids)
    ordered = block.take(np.lexsort([block.lists, block.words > 0]))
    for field, expected in zip(found, ordered, strict=True):
        assert_array_equal(field, expected)


@pytest.mark.parametrize("case", [WITH_TAILS, IN_BLOCKS])
@pytest.mark.parametrize("run", [7, 2**16])
def test_rows_that_come_and_go_in_any_portions(case, run, monkeypatch):
    monkeypatch.setattr(lists, "_BLOCK_ROWS", run)
    (index, block, *_), rng = made(case), np.random.default_rng(run)
    block = block._replace(ids=block.ids << 24)  # the later ones need 64 bits
    own, is_kept = index._view.tables.empty_lists(), np.ones(case.rows, bool)
    for rows in np.split(np.arange(case.rows), np.unique(rng.integers(1, 500, 60))):
        own = own.added(own.segments_of([block.take(part) for part in np.array_split(rows, 3)]))
        is_kept[gone := rng.integers(rows[-1] + 1, size=4)] = False
        own = own.without(block.ids[gone])
    assert_holds(qj.Index(index._view.tables, own, index._view.settings), block.take(is_kept))


@pytest.mark.parametrize("tails", [(0, 5), (5, 0)])
def test_the_rows_of_an_older_layout_merge(tails):
    index, block, *_ = made(WITH_TAILS)
    halves = block.take(block.ids < 300), block.take(block.ids >= 300)
    first, second = (holding(index, b, num_tail=n) for b, n in zip(halves, tails, strict=True))
    first.merge(second)
    assert_holds(first, block)


def test_a_merge_notices_one_value_that_differs():
    first, second = made(WITH_TAILS)[0], made(WITH_TAILS)[0]
    second.remove(second.ids())
    first.merge(second)
    second._view.tables.decoders.weights.params["steps"]["codebook"][-1, -1, -1] += 1e-6
    with pytest.raises(qj.InputError, match=r"other tables, which differ in: model\."):
        first.merge(second)


def test_reconstruct_gives_each_id_its_vector_or_names_it(monkeypatch):
    index, block, *_ = made(WITH_TAILS)
    ids, tables = np.random.default_rng(0).integers(600, size=900), index._view.tables
    expected = tables.decode(block)[ids]
    monkeypatch.setattr(sizes, "CACHE_VALUES", 100)
    assert_allclose(index.reconstruct(ids), expected, atol=1e-5)
    for unknown in (-1, 600, 2**63 - 1):
        for wanted in ([unknown], [5, unknown, 599]):
            with pytest.raises(qj.InputError, match=f"The id {unknown} is not"):
                index.reconstruct(wanted)


def test_merging_and_saving_one_long_list_hold_few_of_its_rows_at_a_time(monkeypatch, tmp_path):
    monkeypatch.setattr(lists, "_BLOCK_ROWS", 2000)
    index, block, *_ = made(WITH_TAILS)
    block = block.take(np.resize(np.flatnonzero(block.words == 0), 200_000))
    block = block._replace(ids=np.arange(200_000), lists=0 * block.lists + 3)
    first, second = holding(index, block.take(np.s_[:90_000])), block.take(np.s_[90_000:])
    both = [*first._view.lists.segments, *holding(index, second)._view.lists.segments]
    size = sum(segment.nbytes for segment in both)

    def peak(function, argument):
        tracemalloc.start()
        try:
            function(argument)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(lists.merge, both) < 1.2 * size
    first.merge(holding(index, second))
    assert peak(first.save, tmp_path / "a.index") < 0.3 * size
    assert_holds(first, block)
