"""The search looks until it has enough, whatever was removed, filtered or added since training."""

import functools
import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import qinco2_jax as qj
from qinco2_jax.search.score import coarse
from tests.unvalidated import untrained

CONFIG = qj.ModelConfig.preset("additive", num_steps=8, codebook_size=64)
QUICK = {"config": CONFIG, "train_config": qj.TrainConfig(max_samples=0), "progress": False}
QUICK |= {"ranking": "decoded", "effort": 0.02}
RNG = np.random.default_rng(0)
TOPICS = RNG.integers(8, size=20_800)
X = 3 * RNG.standard_normal((8, 32))[TOPICS] + RNG.standard_normal((20_800, 32)) * np.geomspace(
    1, 0.05, 32
)
X, QUERIES = np.split(X.astype(np.float32), [20_000])
TOPICS, ASKED = np.split(TOPICS, [20_000])


def recall(found, truth):
    return (found[:, :, None] == truth[:, None]).any(axis=1).mean()


def by_brute_force(index, queries, ids):
    return ids[qj.exact_neighbors(queries, index.reconstruct(ids))[1]]


@functools.cache
def stored():
    index = qj.Index.train(X, **QUICK)
    index.add(X, effort=0.02)
    return pickle.dumps(index)


@pytest.fixture(params=["flat", "graph"])
def index(request, monkeypatch):
    stored()
    if request.param == "graph":
        monkeypatch.setattr(coarse, "MIN_HNSW_LISTS", 100)
    return pickle.loads(stored())


def test_queries_near_a_removed_topic(index):
    index.remove(np.flatnonzero(TOPICS == 0))
    found = index.search(QUERIES[ASKED == 0])[1]
    assert recall(found, by_brute_force(index, QUERIES[ASKED == 0], index.ids())) >= 0.9
    assert found.min() >= 0 and (TOPICS[found] != 0).all()


def test_queries_far_from_the_allowed_topics(index):
    allowed, queries = np.flatnonzero(TOPICS < 2), QUERIES[ASKED >= 2]
    found = index.search(queries, allowed_ids=allowed)[1]
    assert recall(found, by_brute_force(index, queries, allowed)) >= 0.95


@pytest.mark.parametrize("name", ["nprobe", "patience", "every setting"])
def test_putting_back_a_setting_gives_the_search_that_there_was(index, name):
    allowed, old = np.arange(0, 20_000, 300), index.settings
    before = [index.search(QUERIES, allowed_ids=own) for own in (None, allowed)]
    names = [name] if name in old else [n for n in old if old[n] is not None]
    index.configure(**dict.fromkeys(names, 1))
    assert not np.array_equal(index.search(QUERIES), before[0])
    index.configure(**{n: old[n] for n in names})
    after = [index.search(QUERIES, allowed_ids=own) for own in (None, allowed)]
    np.testing.assert_array_equal(after, before)


def test_a_configured_nprobe_widens_for_a_filter(index):
    allowed, index.nprobe = np.arange(0, 20_000, 300), 16
    found = index.search(QUERIES, allowed_ids=allowed)[1]
    assert found.min() >= 0 and recall(found, by_brute_force(index, QUERIES, allowed)) > 0.85
    np.testing.assert_array_equal(found, index.search(QUERIES, allowed_ids=allowed, nprobe=512)[1])


def test_patience_finds_more_than_its_own_number_of_lists(index):
    truth = by_brute_force(index, QUERIES, index.ids())
    fixed, patient = (index.search(QUERIES, **knob)[1] for knob in ({"nprobe": 3}, {"patience": 3}))
    assert recall(patient, truth) > recall(fixed, truth) + 0.1


@pytest.mark.filterwarnings("error")
def test_an_index_that_outgrows_its_sample_keeps_its_recall_and_can_measure_again():
    x = (np.random.default_rng(0).standard_normal((42_300, 32)) * np.geomspace(1, 0.1, 32)).astype(
        np.float32
    )
    sample, x, queries = np.split(x, [2000, 42_000])
    index, truth = qj.Index.train(sample, **QUICK), qj.exact_neighbors(queries, x)[1]
    index.add(x, effort=0.02)
    assert recall(index.search(queries, originals=x)[1], truth) > 0.95
    with pytest.raises(qj.InputError, match="not the indexed vectors"):
        index.recalibrate(x[::-1])
    index.recalibrate(x)
    assert recall(index.search(queries, originals=x)[1], truth) > 0.95


def test_two_sources_in_turn_are_both_sampled(monkeypatch):
    monkeypatch.setattr("qinco2_jax.search.build.sample._ROWS", 4000)
    spreads = np.tile([np.geomspace(1, 0.001, 32), np.geomspace(0.3, 1, 32)], (4100, 1))
    x, queries = np.split((RNG.standard_normal(spreads.shape) * spreads).astype("f4"), [8000])
    index = qj.Index.from_model(
        untrained(x, CONFIG), x, num_lists=64, ranking="decoded", effort=0.02
    )
    index.add(x, effort=0.02)
    for source in (queries[::2], queries[1::2]):
        assert recall(index.search(source)[1], by_brute_force(index, source, index.ids())) > 0.95


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_range_search_finds_the_pairs_that_brute_force_finds(metric):
    x, queries = X[:5000], QUERIES[:200]
    index = qj.Index.from_model(pickle.loads(stored()).model, x, metric, effort=0.02)
    index.add(x, effort=0.02)
    distances = {
        "l2": cdist(queries, x, "sqeuclidean"),
        "cosine": 1 - cdist(queries, x, "cosine"),
        "ip": queries @ x.T,
    }[metric]
    sign = 1 if metric == "l2" else -1
    radius = sign * float(np.quantile(sign * distances, 10 / 5000))
    for allowed in (None, range(0, 5000, 2)):
        inside = (sign * distances < sign * radius) & (
            (np.arange(5000) % 2 == 0) | (allowed is None)
        )
        expected = set(zip(*np.nonzero(inside), strict=True))
        limits, found, ids = index.range_search(queries, radius, originals=x, allowed_ids=allowed)
        pairs = set(zip(np.repeat(range(200), np.diff(limits)), ids, strict=True))
        assert len(pairs & expected) >= 0.99 * len(expected) and len(pairs - expected) <= 2
        assert len(pairs) == len(ids) and (sign * found < sign * radius).all()


@pytest.mark.parametrize("allowed", [None, range(0, 20_000, 2)])
@pytest.mark.parametrize("originals", [None, X])
def test_too_wide_a_radius_is_refused_after_a_few_queries(index, monkeypatch, allowed, originals):
    view, asked = type(index._view), []
    search = view.among
    monkeypatch.setattr(
        view, "among", lambda s, q, k, **a: asked.append(len(q)) or search(s, q, k, **a)
    )
    with pytest.raises(qj.InputError, match="more than 100,000 results"):
        index.range_search(
            QUERIES, np.inf, allowed_ids=allowed, originals=originals, max_results=10**5
        )
    assert max(asked) <= 16


@pytest.mark.parametrize("radius", [20.0, 300.0])
def test_a_radius_that_just_fits_is_not_refused(index, radius):
    index.remove(np.arange(0, 20_000, 7))
    total = index.range_search(QUERIES[:20], radius)[0][-1]
    assert total > 20 * 256
    assert index.range_search(QUERIES[:20], radius, max_results=total)[0][-1] == total
    with pytest.raises(qj.InputError, match="Narrow it"):
        index.range_search(QUERIES[:20], radius, max_results=total - 1)


def test_a_radius_may_hold_nothing_or_everything(index):
    assert index.range_search(QUERIES[:3], -1.0)[0].tolist() == [0, 0, 0, 0]
    assert index.range_search(QUERIES[:1], np.inf)[0].tolist() == [0, 20_000]
