"""An index in a long-running program: changes, other writers, signals, caches and compiling."""

import dataclasses
import itertools
import mmap
import pickle
import signal
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.host import batches
from qinco2_jax.search.build import coders
from qinco2_jax.search.native import library
from qinco2_jax.search.query import searcher, tuning
from qinco2_jax.search.store import lists, lookup
from qinco2_jax.storage.own import mapped
from tests.search.test_index import QUERIES, X, empty, filled

RELEASED = Path(__file__).parents[1] / "storage" / "released"
SEED_OFFSETS = itertools.count(1)


def random_codes(count):
    return np.random.default_rng(0).integers([32, 16, 16, 16], size=(count, 4))


def test_a_removal_neither_copies_nor_reads_the_segment(monkeypatch):
    monkeypatch.setattr(lists, "_MOST_RECENT", 16)
    index, ids = empty(), np.random.default_rng(0).permutation(20_000) * 2**30
    index.add_codes(random_codes(20_000), ids)
    before, entries = (
        index.memory_usage()["vectors"],
        index._view.lists.segments[0].planes["entries"],
    )
    assert ids[0] in index and index.search(QUERIES, allowed_ids=ids[:9])[1].max() > 0
    assert index.memory_usage()["vectors"] == before  # reading makes no table
    index.remove(ids[0])
    assert before < index.memory_usage()["vectors"] <= before + 5 * 20_000 + 8
    even = index.prepare_filter(ids[::2])
    with monkeypatch.context() as patch:
        isin = np.isin
        patch.setattr(lookup.np, "isin", lambda a, b: isin(a, b) if len(a) < 4096 else 1 / 0)
        for id_ in ids[1:100]:
            index.remove(id_)
        index.add_codes(random_codes(50), ids[100:150], replace=True)
    assert index._view.lists.segments[0].planes["entries"] is entries
    assert_array_equal(index.ids(), np.sort(ids[100:]))
    assert set(index.search(QUERIES[0], 20_000)[1][0]) == {-1, *ids[100:]}
    assert set(index.search(QUERIES[0], 20_000, allowed_ids=even)[1][0]) == {-1, *ids[100::2]}
    with pytest.raises(qj.InputError, match="is not in the index"):
        index.remove(ids[5])
    index.remove(ids[150:10_000])
    assert index.memory_usage()["vectors"] < 0.6 * before and len(index) == 10_050


def test_a_second_writer_is_refused_until_it_insists(tmp_path):
    filled().save(path := tmp_path / "a.index")
    first, second = qj.Index.load(path), qj.Index.load(path)
    for index in (first, second):
        index.add(X[:100])
    first.save(path)
    first.add(X[:1])
    first.save(path)
    with pytest.raises(qj.InputError, match="overwrite=True"):
        second.save(path)
    assert len(qj.Index.load(path)) == 3101
    second.save(path, overwrite=True)
    assert len(qj.Index.load(path)) == 3100


def test_damage_in_a_mapped_file_is_not_copied(tmp_path):
    filled().save(path := tmp_path / "a.index")
    data, entries = bytearray(path.read_bytes()), np.load(path)["entries"].tobytes()
    data[data.index(entries) + len(entries) - 4] ^= 1
    path.write_bytes(data)
    index, other = qj.Index.load(path, mmap=True), empty()
    other.merge(index)
    index.remove(range(2000))  # which copies the rest into memory
    for copy in (
        lambda: index.save(tmp_path / "b"),
        lambda: other.save(tmp_path / "b"),
        lambda: pickle.dumps(index),
    ):
        with pytest.raises(qj.InputError, match=r"entries in .*a\.index is damaged"):
            copy()
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    "mask", [np.arange(3000) % 2 == 0, (np.arange(3000) % 2).astype("u1"), [0, 1] * 1500]
)
def test_a_mask_is_not_taken_for_ids(mask):
    index = filled()
    for call in (
        index.remove,
        index.prepare_filter,
        lambda m: index.search(QUERIES, allowed_ids=m),
    ):
        with pytest.raises(qj.InputError, match="flatnonzero"):
            call(mask)
    assert set(index.search(QUERIES, 2, allowed_ids=np.uint8([0, 1]))[1].ravel()) == {0, 1}


@pytest.fixture
def forget_programs():
    """Gives a function after which no earlier program serves, though later tests get them back.

    JAX keeps its programs apart by this setting, which matters only to random keys.
    """
    yield lambda: jax.config.update("jax_random_seed_offset", next(SEED_OFFSETS))
    jax.config.update("jax_random_seed_offset", 0)


@pytest.mark.parametrize("kind", [("l2", 32), ("cosine", 32, 16, 7, True, "calibrated")])
def test_after_warming_up_nothing_compiles_and_only_costs_come_back(
    kind, forget_programs, monkeypatch
):
    index, events, fetched = filled(*kind), [], []
    get, known = jax.device_get, jax.jit(lambda: 0)
    known()
    forget_programs()
    index.warm_up()
    listen = lambda event, *_, **__: events.append(event) if "compile" in event else None  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listen)
    monkeypatch.setattr(jax, "device_get", lambda arrays: fetched.extend(arrays) or get(arrays))
    try:
        for count, k in [(1, 1), (2, 10), (7, 3), (40, 100), (1100, 10)]:
            index.search(X[:count], k, pair_shortlist=2 * k)
            index.search(X[:count], k, originals=X, allowed_ids=range(0, 3000, 2))
        with pytest.raises(qj.InputError):
            index.search(QUERIES[0], originals=X[::-1])
        for count in (1, 3, 20, 700):
            index.add(X[:count])
        assert not events
        known()
        assert events  # so an earlier test's program could not have hidden a gap
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert fetched and all(array.ndim == 1 for array in fetched)


@pytest.mark.parametrize("tile", [24, 100, 376, 600])
def test_warming_up_meets_every_batch_that_adding_takes(tile, monkeypatch):
    index, shapes = empty(), []

    def encode(model, x, *_):
        return shapes.append(x.shape) or np.zeros((len(x), model.config.code_width), "u1")

    def decode(model, codes, *_):
        return shapes.append(codes.shape) or np.zeros((len(codes), model.dim), "f4")

    monkeypatch.setattr(batches, "tile_and_batch", lambda _: (tile // 4, tile))
    monkeypatch.setattr(batches.coding, "encode_unchecked", encode)
    monkeypatch.setattr(batches.coding, "decode_unchecked", decode)
    monkeypatch.setattr(coders, "_batch_and_work", coders._batch_and_work.__wrapped__)
    coders.warm_up(tables := index._view.tables)
    warmed = set(shapes)
    for count in np.geomspace(1, 3000, 30).astype(int):
        batches.decode_dataset(index.model, coders.coder_for(tables, {}, count).encode(X[:count]))
    assert set(shapes) == warmed and (tile, X.shape[1]) in warmed


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_stops_a_search_that_would_take_minutes(cores, monkeypatch):
    index, slices = empty(), []
    index.add_codes(random_codes(300_000))
    monkeypatch.setattr(searcher.parallel, "search_cores", lambda: cores)
    monkeypatch.setattr(library, "_SLICE_SECONDS", 0.0)  # a few lists to each call
    search = library.load().qj_search

    def interrupted(*arguments):
        slices.append(1)
        if len(slices) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return search(*arguments)

    monkeypatch.setattr(library.load(), "qj_search", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            index.search(np.tile(X, (100, 1)), nprobe=32, pair_shortlist=0)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(slices) < 1000  # less than one thread's share of the first block


@pytest.mark.parametrize("name", ["v1/a", "v2/a", "v2/pairs"])
def test_older_files_give_the_results_that_they_gave(name):
    expected, x = (np.load(RELEASED / f"v2/{file}.npz") for file in ("searches", "expected"))
    index = qj.Index.load(RELEASED / f"{name}.index")
    calls = {"default": {}, "scan": {"pair_shortlist": 0}, "narrow": {"nprobe": 2}}
    for label, knobs in (calls | {"filtered": {"allowed_ids": range(0, 200, 3)}}).items():
        distances, ids = index.search(x["x"][:20] + 0.1, 5, **knobs)
        assert_allclose(distances, expected[f"{name}:{label}:distances"], rtol=1e-4, atol=1e-5)
        assert_array_equal(ids, expected[f"{name}:{label}:ids"])


def test_an_older_pickle_loads_and_a_new_one_holds_the_file(tmp_path):
    expected, x = (np.load(RELEASED / f"v2/{file}.npz") for file in ("searches", "expected"))
    index = pickle.loads((RELEASED / "v2/index.pickle").read_bytes())
    distances, ids = index.search(x["x"][:20] + 0.1, 5)
    assert_allclose(distances, expected["pickle:distances"], rtol=1e-4, atol=1e-5)
    assert_array_equal(ids, expected["pickle:ids"])
    index.remove(index.add(x["x"][:2]))
    index.save(tmp_path / "a.index")
    assert (tmp_path / "a.index").read_bytes() in pickle.dumps(index)


def test_tune_can_aim_at_the_true_ten_with_originals(monkeypatch):
    measure = tuning._timed

    def slower_when_wider(measurer, knobs, *rest):
        """By a real clock, a busy machine can make the widest search look the fastest."""
        point = measure(measurer, knobs, *rest)
        return point and dataclasses.replace(point, qps=1 / (knobs.nprobe * knobs.exact_shortlist))

    monkeypatch.setattr(tuning, "_timed", slower_when_wider)
    index, truth = filled(), qj.exact_neighbors(QUERIES, X)[1]
    front = index.tune(QUERIES, truth, k=10, neighbors=10, originals=X, target_recall=0.9)
    for settings, least in [*((p.settings, p.recall) for p in front), ({}, 0.9)]:
        found = index.search(QUERIES, 10, originals=X, **settings)[1]
        assert (found[:, :, None] == truth[:, None]).any(axis=1).mean() >= least
    assert isinstance(front[0], qj.OperatingPoint) and front[0].recall < 0.9
    with pytest.raises(qj.InputError, match="10 are needed"):
        index.tune(QUERIES, truth[:, :5], k=10, neighbors=10)


def test_a_search_after_tuning_is_the_one_that_was_measured(monkeypatch):
    index, plans, truth = filled(), [], qj.exact_neighbors(QUERIES, X, 100)[1]
    front = index.tune(QUERIES, truth, k=100, neighbors=100, originals=X, target_recall=0.8)
    call = searcher.Searcher.__call__
    monkeypatch.setattr(searcher.Searcher, "__call__", lambda *a: plans.append(a[3]) or call(*a))
    for settings in ({}, next(point for point in front if point.recall >= 0.8).settings):
        index.search(QUERIES, 100, originals=X, **settings)
    assert plans[0]._replace(fills=False) == plans[1]


def test_a_prepared_filter_is_not_read_again_after_an_add(monkeypatch):
    index, isin = empty(), np.isin
    index.add_codes(random_codes(20_000), np.arange(20_000) * 2**30)
    even = index.prepare_filter(np.arange(0, 30_000, 2) * 2**30)
    index.add(X[0], [20_002 * 2**30])
    monkeypatch.setattr(lookup.np, "isin", lambda a, b: isin(a, b) if len(b) < 100 else 1 / 0)
    assert 20_002 * 2**30 in index.search(X[0], 100, allowed_ids=even)[1]


def test_a_mapped_index_is_read_at_random_again_after_a_save(tmp_path, monkeypatch):
    filled().save(tmp_path / "a.index")
    index, advice = qj.Index.load(tmp_path / "a.index", mmap=True), []
    monkeypatch.setattr(mapped.Archive, "advise", lambda _, how: advice.append(how))
    pickle.dumps(index)
    assert advice == [mmap.MADV_NORMAL, mmap.MADV_RANDOM]


def test_a_damaged_length_of_a_mapped_header_is_refused(tmp_path):
    filled().save(path := tmp_path / "a.index")
    data = bytearray(path.read_bytes())
    data[data.index(b"\x93NUMPY", data.index(b"ids.npy")) + 8] ^= 4
    path.write_bytes(data)
    with pytest.raises(qj.InputError, match="do not add up"):
        qj.Index.load(path, mmap=True)


def test_recalibrating_needs_enough_vectors():
    with pytest.raises(qj.InputError, match="at least 200"):
        filled().recalibrate(X[:150])
