"""Rows unlike the sample, near copies, and a filter for each query, in every kind of index."""

import dataclasses
import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from tests.search.test_index import unit
from tests.search.unmeasured import unmeasured

RNG = np.random.default_rng(0)
X, QUERIES, OTHERS = np.split(unit(RNG.standard_normal((3160, 64), np.float32)), [3000, 3100])
ADDITIVE = {
    "config": qj.ModelConfig.preset("additive"),
    "train_config": qj.TrainConfig(max_samples=0),
}
KINDS = {"size": ADDITIVE, "speed": {"prefer": "speed"}}


@functools.cache
def stored(prefer):
    return pickle.dumps(
        unmeasured(qj.Index.build, X, 8, effort=0.02, progress=False, **KINDS[prefer])
    )


@pytest.fixture(params=KINDS)
def index(request):
    return pickle.loads(stored(request.param))


@pytest.mark.parametrize("length", [3, 10, 1e4])
def test_long_vectors_rank_where_they_belong(index, length, tmp_path):
    with pytest.warns(UserWarning, match="60 of these 60 vectors fit the model far worse"):
        long = index.add(length * OTHERS)
    index.save(tmp_path / "a.index")
    merged = pickle.loads(pickle.dumps(index))
    merged.remove(merged.ids())
    merged.merge(qj.Index.load(tmp_path / "a.index", mmap=True))
    for copy in (index, merged):
        assert copy.search(QUERIES)[1].max() < len(X)
        distances, ids = copy.search(QUERIES, 60, allowed_ids=long)
        true = np.square(QUERIES[:, None] - length * OTHERS[ids - len(X)]).sum(axis=2)
        assert np.abs(distances / true - 1).mean() < 0.15


@pytest.mark.filterwarnings("ignore:.*fit the model far worse")
def test_long_queries_find_long_vectors(index):
    long = index.add(10 * OTHERS)
    distances, ids = index.search(10 * OTHERS, 1)
    assert_array_equal(ids[:, 0], long)
    assert np.median(distances) < 5  # the others lie at about 200


def test_near_copies_are_all_read():
    x = np.vstack([X, np.repeat(OTHERS[:2], 100, axis=0) + 1e-3 * RNG.standard_normal((200, 64))])
    index = pickle.loads(stored("speed"))
    index.add(x[3000:])
    truth = qj.exact_neighbors(x[3000:], x)[1]
    for originals in (x.astype(np.float32), lambda ids: x[ids]):
        view, measured = index._view, index._view.settings.measured
        short = measured._replace(knobs=measured.knobs._replace(exact_shortlist=20))
        index._view = view.changed(settings=dataclasses.replace(view.settings, measured=short))
        found = index.search(x[3000:], originals=originals)[1]
        assert (found[:, :, None] == truth[:, None]).any(axis=1).mean() > 0.99


def test_each_query_gets_its_own_filter(index):
    odd = index.prepare_filter(range(1, 3000, 2))
    filters = [[1, 2, 3], {4, 5}, odd, [], np.arange(100, 200), index.ids(), odd]
    distances, ids = index.search(QUERIES[:7], 4, allowed_ids=filters)
    limits, _, inside = index.range_search(QUERIES[:7], 1.7, allowed_ids=filters, originals=X)
    assert sorted(ids[0]) == [-1, 1, 2, 3] and sorted(ids[1]) == [-1, -1, 4, 5]
    for number, own in enumerate(filters):
        alone = index.search(QUERIES[number], 4, allowed_ids=own)
        assert_array_equal(ids[number], alone[1][0])
        assert_allclose(distances[number], alone[0][0], rtol=1e-5)
        within = index.range_search(QUERIES[number], 1.7, allowed_ids=own, originals=X)[2]
        assert_array_equal(inside[limits[number] : limits[number + 1]], within)
    matrix = np.array([[1, 2, 3], [4, 5, 6]])
    assert_array_equal(np.sort(index.search(QUERIES[:2], 3, allowed_ids=matrix)[1]), matrix)
    with pytest.raises(qj.InputError, match="2 filters for 3 queries"):
        index.search(QUERIES[:3], allowed_ids=matrix)
    with pytest.raises(qj.InputError, match="one flat sequence"):
        index.prepare_filter(matrix)
