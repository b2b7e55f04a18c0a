"""Indexes and k-means with so many lists that a CPU does not compare a vector with them all."""

import functools

import faiss
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.host import groups, metrics, parallel
from qinco2_jax.host.rows import as_rows
from qinco2_jax.search.build import recipe, residual
from qinco2_jax.search.query.candidates import REMOTENESS
from qinco2_jax.search.query.plan import Plan
from qinco2_jax.search.score import coarse
from qinco2_jax.training import streamed
from tests import support
from tests.search.unmeasured import unmeasured

X, QUERIES = support.clustered(12_000), support.clustered(500, seed=1)


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(coarse, "MIN_HNSW_LISTS", 100)
    monkeypatch.setattr(groups, "MANY", 100)
    with hardware.targeting(hardware.of_platform("cpu")):
        yield


def squared(points, centroids):
    return cdist(points, centroids, "sqeuclidean")


@functools.cache
def model_with_lists(count, **fields):
    config = support.tiny_config(num_lists=count, **fields)
    return qj.init(jax.random.key(0), config, support.clustered(8000, seed=2))


@pytest.mark.parametrize("kind", ["usual", "tiny", "huge", "far apart", "repeated"])
def test_groups_find_nearly_the_nearest_centroid(kind, monkeypatch):
    monkeypatch.setattr(groups, "_PART_ROWS", 200)
    rows = X[:2500] * np.float32({"tiny": 1e-24, "huge": 1e24}.get(kind, 1))
    rows[::2] += 1000 * (kind == "far apart")
    if kind == "repeated":
        rows[::2] = rows[0]
    centroids, points = rows[:2000], rows[2000:]
    distances = squared(points, centroids)
    found = distances[np.arange(len(points)), groups.Groups(centroids)(points)]
    assert found.mean() <= 1.005 * distances.min(axis=1).mean()


def test_a_walk_that_ends_in_the_wrong_cluster_does_not_choose_the_list(monkeypatch):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((2300, 16), np.float32)
    rows += 30 * rng.standard_normal((40, 16), np.float32)[np.arange(len(rows)) % 40]
    centroids, points, walk = rows[:2000], rows[2000:], coarse.Coarse._search
    # Among hundreds of clusters, about one walk in a hundred ends as all of these do.
    monkeypatch.setattr(coarse.Coarse, "_search", lambda s, p, *a: walk(s, np.roll(p, 1, 0), *a))
    found = coarse.Coarse.build(centroids, False).assign(points)
    assert np.mean(found == squared(points, centroids).argmin(axis=1)) > 0.99


@pytest.mark.parametrize("finder_of", [groups.Groups, residual.Compiled])
def test_the_earlier_copy_of_a_centroid_is_found_if_it_is_in_use(finder_of):
    others = finder_of(np.vstack([X[:1000], X[:1000]])).nearest_earlier(np.arange(2000) >= 100)
    assert_array_equal(others[1100:], np.arange(100, 1000))
    assert (others[:101] == -1).all() and (others < np.arange(2000)).all()
    assert not np.isin(others, range(100)).any()


def test_a_model_of_k_means_is_the_same_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(parallel, "_PART_VALUES", 1000)

    def fitted(cores):
        monkeypatch.setattr(parallel, "num_cores", lambda: cores)
        config = qj.ModelConfig.preset("additive", num_steps=4, network_steps=2, num_lists=8)
        return residual.fit(as_rows(X[:2000]), config, "l2")

    support.assert_same_model(fitted(1), fitted(3))


@pytest.mark.parametrize("placeholders", [0, 6000])
def test_k_means_by_groups_is_as_good_as_the_exact_one(placeholders, monkeypatch):
    points = X.copy()
    points[:placeholders] = 0

    def error():
        rng, devices = np.random.default_rng(0), jax.devices()
        centroids = streamed.streamed(points, None, 500, np.arange(1), rng, devices)[0]
        return squared(support.clustered(2000, seed=3), centroids).min(axis=1).mean()

    with monkeypatch.context() as patch:
        patch.setattr(streamed, "_on_devices", None)  # no exact search
        grouped = error()
    monkeypatch.setattr(groups, "MANY", 10**9)
    assert grouped < 1.03 * error()


@pytest.mark.filterwarnings("ignore:.*fit the model far worse")
@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
@pytest.mark.parametrize("fields", [{}, {"num_blocks": 0}], ids=["network", "host"])
def test_the_sample_and_added_vectors_get_their_lists_from_the_index(metric, fields, monkeypatch):
    model, assign, asked = model_with_lists(300, **fields), coarse.Coarse.assign, []
    x = metrics.for_metric(as_rows(X[:1000]), metric, model).read()
    monkeypatch.setattr(coarse.Coarse, "assign", lambda s, p: asked.append(len(p)) or assign(s, p))
    index = unmeasured(qj.Index.from_model, model, x, metric, effort=0.02, ranking="decoded")
    assert sum(asked) == len(x)
    index.add(x)
    exact = qj.encode_dataset(index.model, x, effort=0.02)[:, 0]
    rows = index._view.lists.only(np.arange(len(x)))
    assert sum(asked) == 2 * len(x) and np.mean(rows.lists == exact[rows.ids]) > 0.99
    monkeypatch.setattr(coarse.Coarse, "assign", lambda _, points: np.full(len(points), 7))
    ids = index.add(x[:2])
    with hardware.targeting(hardware.of_platform("gpu")):  # where the codec's search is exact
        more = index.add(x[:1], effort=0.1)
    assert index._view.lists.only(ids).lists.tolist() == [7, 7]
    assert index._view.lists.only(more).lists[0] == exact[0] != 7


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_defaults_from_a_row_for_each_list_suit_the_expected_size(metric):
    model = model_with_lists(1000)
    index = qj.Index.from_model(model, X[:1000], metric, expected_size=len(X), effort=0.02)
    assert index.num_lists == 1000 and index._view.tables.decoders.list_offsets is None
    index.add(X)
    truth = faiss.knn(
        QUERIES, X, 10, faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
    )[1]

    def recall(**settings):
        return (index.search(QUERIES, **settings)[1][:, :, None] == truth[:, None]).any(2).mean()

    assert recall() > recall(nprobe=1000, aq_shortlist=300, pair_shortlist=300) - 0.02 > 0.3


def test_lists_beyond_those_of_a_graph_do_not_make_a_higher_effort_seem_free():
    configs = [qj.ModelConfig.preset("S", num_lists=count) for count in (2**14, 2**20)]
    work = [recipe._megaflop(config, (10**6, 128), 10**9, 0.1) for config in configs]
    assert work[1] < 1.1 * work[0]


def test_a_sample_that_leaves_the_lists_empty_never_rules_out_the_network():
    model = model_with_lists(1000)  # its untrained network adds nothing to the scan

    def uses_network(size):
        index = qj.Index.from_model(model, X[:1000], expected_size=size, effort=0.02)
        return "network" in index.describe()["route"]

    assert uses_network(10**6) and not uses_network(1000)


@pytest.mark.parametrize("ranking", ["calibrated", "decoded"])
@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_few_usual_queries_are_remote_after_a_sample_that_leaves_lists_empty(metric, ranking):
    model = model_with_lists(1000, num_blocks=0)
    index = qj.Index.from_model(model, X[:1000], metric, effort=0.02, ranking=ranking)
    index.add(X[:1000])
    view = index._view
    found = view.searcher(view.tables.metric.prepare(QUERIES), view.select(None), Plan(2, 1, 1))
    least, most = np.quantile(found.reports[:, REMOTENESS], [0.95, 1])
    assert least < view.settings.measured.remote < most + (most - least)
