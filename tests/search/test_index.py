import functools
import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import settings, stateful
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import qinco2_jax as qj
from qinco2_jax.codec import coding
from qinco2_jax.search import sizes
from qinco2_jax.search.build import defaults, sample
from qinco2_jax.search.query import network
from qinco2_jax.search.score import coarse
from qinco2_jax.training import budget
from tests import support
from tests.search.unmeasured import unmeasured
from tests.unvalidated import untrained, unvalidated

X, QUERIES = support.clustered(3000), support.clustered(200, seed=1)
EVERYTHING = {"nprobe": 10**9, "aq_shortlist": 10**9, "pair_shortlist": 10**9}
EFFORT = 0.1  # that of a build's sample, so that each model's encoder is compiled once
# Measured settings: each metric, no lists, pairs and tail codes. Others have fixed ones.
MEASURED = [(metric, 32, 16, 3, None, "decoded") for metric in ("l2", "ip", "cosine")]
MEASURED += [("l2", 0, 16, 3, True, "decoded"), ("l2", 32, 16, 20, None, "decoded")]


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


@functools.cache
def busy_model(is_unit, num_lists, codebook_size, num_steps):
    widths = {"codebook_size": codebook_size, "num_steps": num_steps}
    widths |= {"network_steps": 3} if num_steps > 3 else {}  # or it shares other tests' programs
    config = support.tiny_config(num_lists=num_lists, **widths)
    model = untrained(unit(X) if is_unit else X, config)
    # Random matrices, so that the network is not the identity.
    noise = support.random_model(codebook_size=codebook_size, num_lists=num_lists).params["steps"][
        "network"
    ]
    steps = model.params["steps"]
    steps["network"] |= {name: {"kernel": 4 * noise[name]["kernel"]} for name in ("up_0", "down_0")}
    return model


@functools.cache
def template(
    metric="l2", num_lists=32, codebook_size=16, num_steps=3, pairwise=None, ranking="decoded"
):
    model = busy_model(metric == "cosine", num_lists, codebook_size, num_steps)
    make = functools.partial(
        qj.Index.from_model, model, X, metric, pairwise=pairwise, ranking=ranking, effort=EFFORT
    )
    is_measured = (metric, num_lists, codebook_size, num_steps, pairwise, ranking) in MEASURED
    return make() if is_measured else unmeasured(make)


@functools.cache
def view_of(*arguments):
    (index := empty(*arguments)).add(X)
    return index._view


def empty(*arguments):
    view = template(*arguments)._view
    return qj.Index(view.tables, view.lists, view.settings)


def filled(*arguments):
    view = view_of(*arguments)
    return qj.Index(view.tables, view.lists, view.settings)


def brute_force(queries, decoded, metric, k):
    if metric == "l2":
        return np.sort(cdist(queries, decoded, "sqeuclidean"))[:, :k]
    scores = unit(queries) @ unit(decoded).T if metric == "cosine" else queries @ decoded.T
    return -np.sort(-scores)[:, :k]


KINDS = [("l2", 32), ("ip", 32), ("cosine", 32), ("l2", 0), ("ip", 0), ("l2", 32, 300)]
KINDS += [("l2", 32, 16, 7), ("ip", 0, 16, 7), ("cosine", 32, 16, 7, True), ("l2", 0, 16, 3, True)]
LONG = [("l2", 32, 16, 20), ("cosine", 32, 16, 20), ("ip", 32, 300, 12)]  # with tail codes


@pytest.mark.parametrize("kind", KINDS + LONG)
def test_unlimited_search_is_brute_force_and_the_defaults_are_close(kind):
    index, metric = filled(*kind), kind[0]
    targets = unit(X) if metric == "cosine" else X
    decoded = qj.decode_dataset(index.model, qj.encode_dataset(index.model, targets, effort=EFFORT))
    expected = brute_force(QUERIES, decoded, metric, 10)
    distances, ids = index.search(QUERIES[:30], 10, **EVERYTHING)
    assert_allclose(distances, expected[:30], rtol=1e-4, atol=1e-4)
    assert_allclose(
        brute_force(QUERIES[:1], decoded[ids[0]], metric, 10), expected[:1], rtol=1e-4, atol=1e-4
    )
    assert (
        np.isclose(index.search(QUERIES, 1)[0], expected[:, :1], rtol=1e-4, atol=1e-4).mean()
        >= 0.97
    )


@pytest.mark.parametrize("kind", KINDS + LONG)
def test_the_scan_ranks_by_the_additive_decoder(kind):
    index = filled(*kind)
    decoders, block = index._view.tables.decoders, index._view.lists.only(np.arange(len(X)))
    additive = np.empty_like(X)
    additive[block.ids] = decoders.additive.decode(block.entries[:, :3])
    codes = qj.encode_dataset(index.model, unit(X) if kind[0] == "cosine" else X, effort=EFFORT)
    prefix = codes[:, : index.model.config.network_width]
    additive += np.asarray(qj.decode(index.model, codes) - qj.decode(index.model, prefix))
    additive[block.ids] += decoders.mean + decoders.bases[block.lists]
    if kind[0] == "l2":
        costs = np.square(QUERIES[:, None] - additive).sum(-1)
    else:
        costs = -QUERIES @ (unit(additive) if kind[0] == "cosine" else additive).T
    _, ids = index.search(QUERIES, 10, nprobe=10**9, aq_shortlist=10, pair_shortlist=10)
    assert (
        np.isclose(np.take_along_axis(costs, ids, 1).min(axis=1), costs.min(axis=1)).mean() > 0.95
    )


def test_splitting_the_work_changes_no_result(monkeypatch):
    index = filled("l2", 0, 16, 3, True)
    expected = index.search(QUERIES[:40], 5, aq_shortlist=300, pair_shortlist=100)[0]
    for name in ("CACHE_VALUES", "PART_VALUES"):
        with monkeypatch.context() as patch:
            patch.setattr(sizes, name, 1400)
            found = index.search(QUERIES[:40], 5, aq_shortlist=300, pair_shortlist=100)[0]
        assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("knob", ["nprobe", "aq_shortlist", "pair_shortlist"])
def test_each_knob_has_an_effect(knob):
    # Its network depends on the context, so the cheap decoders differ from it.
    index = unmeasured(
        qj.Index.from_model,
        support.random_model(num_lists=32),
        X[:300],
        pairwise=True,
        ranking="decoded",
        effort=EFFORT,
    )
    index.add(X)
    wide = {"nprobe": 32, "aq_shortlist": 200, "pair_shortlist": 50}
    assert (
        index.search(QUERIES, 20, **wide | {knob: 1})[0].mean()
        > index.search(QUERIES, 20, **wide)[0].mean()
    )


def test_many_lists_get_a_graph_whose_width_matters(monkeypatch, tmp_path):
    monkeypatch.setattr(coarse, "MIN_HNSW_LISTS", 100)
    x = np.random.default_rng(0).standard_normal((4000, 64), np.float32)
    index = unmeasured(
        qj.Index.from_model,
        support.random_model(dim=64, num_lists=2000),
        x,
        ranking="decoded",
        effort=0.02,
    )
    index.add(x)
    index.save(tmp_path / "a.index")
    index = qj.Index.load(tmp_path / "a.index")
    narrow, wide = (index.search(x[:300], 1, nprobe=1, ef_search=ef)[1][:, 0] for ef in (1, 200))
    settings = {"nprobe": 100, "ef_search": 4}  # the graph then finds fewer lists than asked
    alone = [index.search(query, **settings)[1][0] for query in x[:40]]
    assert_array_equal(index.search(x[:40], **settings)[1], alone)
    assert np.mean(narrow == np.arange(300)) + 0.1 < np.mean(wide == np.arange(300))


@pytest.fixture
def decoded(monkeypatch):
    """How many entries each call of the network's stage was given."""
    counts, call = [], network.NetworkStage.__call__

    def counting(self, queries, pairs):
        counts.append(len(pairs.block.ids))
        return call(self, queries, pairs)

    monkeypatch.setattr(network.NetworkStage, "__call__", counting)
    return counts


def test_shared_candidates_are_decoded_once(decoded):
    index = filled()
    decoded.clear()
    index.search(np.tile(QUERIES[:1], (100, 1)), 1, pair_shortlist=7)
    assert len(decoded) == 1 and decoded[0] <= 7


@pytest.mark.parametrize(("metric", "worst"), [("l2", np.inf), ("ip", -np.inf)])
def test_too_few_results_are_padded(metric, worst):
    index = empty(metric, 32)
    assert (index.search(QUERIES, 2)[1] == -1).all()
    index.add(X[:3], ids=[2**62, 0, 7])
    distances, ids = index.search(QUERIES, 5)
    assert (np.sort(ids) == [-1, -1, 0, 7, 2**62]).all() and (distances[:, 3:] == worst).all()
    assert set(index.search(QUERIES, 2, nprobe=1)[1].ravel()) <= {-1, 0, 7, 2**62}
    assert index.search(QUERIES[0], 5)[1].shape == (1, 5)
    assert index.search(QUERIES[:0], 5)[1].shape == (0, 5)


def test_a_filter_returns_its_ids_and_no_others():
    index = filled()
    assert (
        np.sort(index.search(QUERIES, 3, allowed_ids={5, 2999, 10**6})[1]) == [-1, 5, 2999]
    ).all()
    assert (index.search(QUERIES, 3, allowed_ids=[])[1] == -1).all()
    distances, ids = index.search(QUERIES, 3, allowed_ids=np.arange(0, 3000, 7), **EVERYTHING)
    assert (ids % 7 == 0).all()
    assert_allclose(
        distances, brute_force(QUERIES, index.reconstruct(range(0, 3000, 7)), "l2", 3), rtol=1e-4
    )


def test_zero_vectors_have_cosine_zero():
    index, zero = empty("cosine", 32), np.zeros((1, support.DIM))
    index.add(np.vstack([X[:2], zero]))
    assert_array_equal(index.search(zero, 3)[0], [[0, 0, 0]])
    distances, ids = index.search(QUERIES, 3)
    assert (distances[ids == 2] == 0).all() and np.isfinite(distances).all()


def test_many_zero_vectors_do_not_crowd_out_distant_neighbours():
    x, queries = np.split(np.random.default_rng(0).standard_normal((1100, 64), np.float32), [1000])
    x[::2], config = 0, support.tiny_config(num_steps=8, embed_dim=None)
    options = {"config": config, "train_config": qj.TrainConfig(max_samples=0), "effort": EFFORT}
    index = unmeasured(unvalidated, qj.Index.train, x, None, "cosine", **options)
    index.add(x)
    assert (index.search(queries, 5)[1] % 2 == 1).all()


def test_cosine_works_with_a_model_of_other_lengths():
    index = qj.Index.from_model(template().model, X, "cosine", ranking="decoded", effort=EFFORT)
    index.add(X)
    assert np.sum(index.reconstruct(range(3000)) * unit(X), axis=1).mean() > 0.97
    found, best = index.search(QUERIES, 1)[0], index.search(QUERIES, 1, **EVERYTHING)[0]
    assert np.mean(found > best - 0.01) >= 0.99  # the defaults may lose one in a hundred


def test_a_refused_change_leaves_the_index_as_it_was():
    index = filled()
    before = index.search(QUERIES, 3)
    for change, message in [
        (lambda: index.add(X[:2], [5000, 17]), "id 17 is already"),
        (lambda: index.add(X[:2], [5000, 5000]), "id 5000 is given twice"),
        (lambda: index.add(X[:2], [5000, -1]), "negative"),
        (lambda: index.add(X[:2], [5000]), "1 ids for 2"),
        (lambda: index.add(X[:2], replace=True), "needs the ids"),
        (lambda: index.add(X[:2] * [[1], [np.inf]], [0, 1], replace=True), "Row 1"),
        (lambda: index.add(X[:1], [0.5]), "integers"),
        (lambda: index.add(np.vstack([X, X[0] * np.nan])), "Row 3000"),
        (lambda: index.add_codes([[32, 0, 0, 0]]), "code 32"),
        (lambda: index.add_codes([[0, 0, 0]]), "whole codes"),
        (lambda: index.remove([3, 4000]), "id 4000 is not"),
        (lambda: index.reconstruct([-1]), "id -1 is not"),
        (lambda: index.search(QUERIES, 0), "k must"),
        (lambda: index.search(QUERIES, 10**9), "k must"),
        (lambda: index.search(QUERIES, 1, nprobe=0), "nprobe must"),
        (lambda: index.search(QUERIES.T), "transposed"),
    ]:
        with pytest.raises(qj.InputError, match=message):
            change()
    assert len(index) == 3000
    assert_array_equal(index.search(QUERIES, 3), before)


def test_threads_search_while_others_change_the_index():
    index = filled()
    expected = index.search(QUERIES, 3, allowed_ids=range(3000), nprobe=8)[0]

    def work(number):
        index.add(X[:20] + 100, ids=10_000 + 20 * number + np.arange(20))
        index.remove([10_000 + 20 * number])
        return index.search(QUERIES, 3, allowed_ids=range(3000), nprobe=8)[0]

    with ThreadPoolExecutor(4) as pool:
        for distances in pool.map(work, range(12)):
            assert_allclose(distances, expected, rtol=1e-4)
    assert len(index) == 3000 + 12 * 19


def test_tune_finds_a_front_and_stores_a_point(tmp_path):
    index = filled()
    truth = np.square(QUERIES[:, None] - X).sum(axis=-1).argmin(axis=1)
    front = index.tune(QUERIES, truth, k=5, target_recall=0.4)
    assert all(a.qps > b.qps and a.recall < b.recall for a, b in itertools.pairwise(front))
    for point in front:
        found = index.search(QUERIES, 5, **point.settings)[1]
        assert point.recall == (found == truth[:, None]).any(axis=1).mean()
    index.save(tmp_path / "a.index")
    chosen = next(point for point in front if point.recall >= 0.4)
    assert qj.Index.load(tmp_path / "a.index").settings == chosen.settings
    assert (index.search(QUERIES, 5)[1] == truth[:, None]).any(axis=1).mean() >= chosen.recall
    with pytest.raises(qj.InputError, match="No setting reaches"):
        index.tune(QUERIES[:100], truth[:100], target_recall=1)
    with pytest.raises(qj.InputError, match="another database"):
        index.tune(QUERIES, truth + 3000)
    with pytest.raises(qj.InputError, match="another database"):
        index.tune(QUERIES, np.roll(truth, 1))


def test_a_mapped_index_reads_its_lists_from_the_file(tmp_path):
    filled().save(tmp_path / "a.index")
    index = qj.Index.load(tmp_path / "a.index", mmap=True)
    (segment,) = index._view.lists.segments
    assert all(not a.flags.writeable and a.flags.aligned for a in segment.planes.values())
    assert index.memory_usage()["vectors"] == 3000 * (index._view.tables.layout.width + 4)


def test_the_index_behaves_as_a_dictionary(tmp_path):
    model = template().model
    codes = qj.encode_dataset(model, X[:60], effort=EFFORT)
    decoded = qj.decode_dataset(model, codes)
    some = st.lists(st.integers(0, 59), unique=True, max_size=20)

    class Machine(stateful.RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.index, self.stored = empty(), {}
            self.even = self.index.prepare_filter(range(0, 200, 2))

        @stateful.rule(rows=some, as_codes=st.booleans(), shift=st.sampled_from([0, 50, 2**40]))
        def add(self, rows, as_codes, shift):
            add, source = (self.index.add_codes, codes) if as_codes else (self.index.add, X)
            ids = [row + shift for row in rows]
            if self.stored.keys() & ids:
                with pytest.raises(qj.InputError):
                    add(source[rows], ids)
            else:
                add(source[rows], ids)
                self.stored |= dict(zip(ids, rows, strict=True))

        @stateful.rule(rows=some, as_codes=st.booleans())
        def replace(self, rows, as_codes):
            add, source = (self.index.add_codes, codes) if as_codes else (self.index.add, X)
            add(source[rows], range(len(rows)), replace=True)
            self.stored |= dict(enumerate(rows))

        @stateful.rule(step=st.integers(1, 4))
        def remove(self, step):
            self.index.remove(ids := list(self.stored)[::step])
            self.stored = {id_: row for id_, row in self.stored.items() if id_ not in ids}

        @stateful.rule(mmap=st.booleans())
        def save_and_load(self, mmap):
            self.index.save(tmp_path / "a.index")
            self.index = qj.Index.load(tmp_path / "a.index", mmap)

        @stateful.invariant()
        def agrees(self):
            vectors = decoded[list(self.stored.values())]
            assert len(self.index) == len(self.stored)
            assert_allclose(self.index.reconstruct(list(self.stored)), vectors, atol=1e-4)
            ids = self.index.search(QUERIES[0], 200, allowed_ids=self.even)[1]
            assert set(ids[ids >= 0]) == self.stored.keys() & range(0, 200, 2)
            distances, ids = self.index.search(QUERIES[:2], 200)
            assert sorted(ids[0][ids[0] >= 0]) == sorted(self.stored)
            assert_allclose(
                distances[:, : len(vectors)],
                brute_force(QUERIES[:2], vectors, "l2", 200),
                rtol=1e-3,
            )

    stateful.run_state_machine_as_test(
        Machine, settings=settings(max_examples=20, stateful_step_count=15)
    )


@pytest.mark.parametrize("kind", KINDS[:3] + KINDS[6:8])
def test_without_the_network_distances_are_approximate(kind):
    index = filled(*kind)
    distances, ids = index.search(QUERIES, 3, pair_shortlist=0)
    pairs = zip(QUERIES, index.reconstruct(ids), strict=True)
    decoded = np.array(
        [[brute_force(q[None], y[None], kind[0], 1)[0, 0] for y in ys] for q, ys in pairs]
    )
    assert np.abs(distances - decoded).mean() < 0.3 * np.abs(decoded).mean()
    assert (np.diff(distances if kind[0] == "l2" else -distances) >= 0).all()


@pytest.mark.parametrize("kind", KINDS[:3] + KINDS[-2:])
def test_originals_give_exact_distances_and_only_the_shortlist_is_read(kind, tmp_path):
    index, asked = filled(*kind), []
    expected = brute_force(QUERIES, X, kind[0], 10)
    for originals in (X, qj.open_vectors(support.write_vecs(tmp_path / "x.fvecs", X))):
        distances, ids = index.search(QUERIES, 10, originals=originals)
        assert np.isclose(distances, expected, rtol=1e-4, atol=1e-5).mean() > 0.9
        assert_allclose(brute_force(QUERIES[:1], X[ids[0]], kind[0], 10), distances[:1], rtol=1e-4)
    for knobs in ({}, {"pair_shortlist": 100}):
        fetch = lambda ids: asked.append(len(ids)) or X[ids]  # noqa: E731
        index.search(QUERIES[0], 5, originals=fetch, exact_shortlist=12, **knobs)
    assert asked == [12, 12]


def test_other_originals_are_refused_but_drifted_ones_are_not():
    index = filled()
    for originals, message in [
        (np.roll(X, 1, axis=0), "not the indexed vectors"),
        (support.clustered(3000, seed=5), "not the indexed vectors"),
        (unit(X), "not the indexed vectors"),
        (np.rint(X * 127 / abs(X).max()).astype(np.int8), "scaled int8"),
        (np.rint((X - X.min(0)) * 255 / np.ptp(X, 0)).astype(np.uint8), "scaled int8"),
        (X[:100], "has 100 rows"),
        (X[:, :5], "shape"),
        (lambda ids: X[:3], "gave 3 rows"),
    ]:
        for queries in (QUERIES, QUERIES[0]):
            with pytest.raises(qj.InputError, match=message):
                index.search(queries, originals=originals)
    with pytest.raises(qj.InputError, match="needs originals"):
        index.search(QUERIES, exact_shortlist=20)
    drifted, index = 1.5 * X[:500, ::-1] + 1, empty()
    index.add(drifted, effort=0.01)
    ids = index.search(drifted[:50], 1, originals=drifted, nprobe=32, exact_shortlist=500)[1]
    assert_array_equal(ids[:, 0], range(50))


def test_the_margin_spares_the_network_but_not_a_long_shortlist(decoded):
    model = untrained(X, support.tiny_config(num_lists=32))
    index = qj.Index.from_model(model, X, ranking="decoded", effort=EFFORT)
    index.add(X)
    decoded.clear()
    for query in QUERIES[:20]:
        index.search(query, 1)
    assert np.mean(decoded) < 0.7 * index.settings["pair_shortlist"]
    index.search(QUERIES[0], 1, pair_shortlist=300, nprobe=32)
    assert decoded[-1] == 300


def test_one_row_is_encoded_as_one_row(monkeypatch):
    index, shapes, encode = empty(), [], coding.encode_unchecked
    monkeypatch.setattr(
        coding, "encode_unchecked", lambda m, x, *a: shapes.append(len(x)) or encode(m, x, *a)
    )
    index.add(X[0])
    assert shapes == [1]


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[3], KINDS[8]])
def test_a_file_holds_nothing_twice_and_gives_the_same_answers(kind, tmp_path):
    index = filled(*kind)
    index.save(tmp_path / "a.index")
    loaded = qj.Index.load(tmp_path / "a.index")
    support.assert_same_model(loaded.model, index.model)
    assert_array_equal(loaded.search(QUERIES), index.search(QUERIES))
    stored = np.load(tmp_path / "a.index")
    assert ("centroids" in stored) == (not kind[1]) and ("pairwise:table" in stored) == (
        len(kind) > 4
    )
    assert stored["additive"].dtype == np.float16 and stored["ids"].dtype == np.uint32
    assert (stored["model:params:first_codebook"].dtype == np.float16) == bool(kind[1])


def test_only_a_large_index_gets_pairs():
    options = {"ranking": "decoded", "effort": 1}
    widths = [
        qj.Index.from_model(template().model, X[:300], expected_size=n, **options).memory_usage()[
            "pairwise"
        ]
        for n in (10**6, 10**8)
    ]
    assert widths[0] == 0 < widths[1]


def test_a_time_budget_is_shared_by_training_and_fitting(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "_CPU_FLOPS", 1.0)
    monkeypatch.setattr(sample, "_LEAST_ROWS", 150)
    fitted, measure = [], defaults.measure
    monkeypatch.setattr(defaults, "measure", lambda *a: fitted.append(a[1]) or measure(*a))
    timed = qj.TrainConfig(max_seconds=100, max_samples=0)
    options = {"config": support.tiny_config(num_lists=32), "train_config": timed, "effort": EFFORT}
    index = unvalidated(qj.Index.train, X, workdir=tmp_path, progress=False, **options)
    assert json.loads((tmp_path / "run.json").read_text())["recipe"]["max_seconds"] == 70
    assert len(fitted[0]) == 150
    index.add(X)
    assert (index.search(X[:50], 10, originals=X)[1][:, 0] == np.arange(50)).mean() > 0.9
