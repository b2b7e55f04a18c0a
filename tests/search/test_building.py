"""`Index.build`, the additive preset, and building in shards."""

import functools
import gc
import logging
import pickle
import threading
import time
import tracemalloc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.cli import merge
from qinco2_jax.host import batches
from qinco2_jax.host.rows import Rows, as_rows
from qinco2_jax.search import sizes
from qinco2_jax.search.build import coders, defaults, filling, fitting, pipeline, recipe, trial
from qinco2_jax.search.store import lists
from qinco2_jax.storage.own import journal
from qinco2_jax.training import run
from tests import support

X, QUERIES = support.clustered(3000), support.clustered(100, seed=1)
SIZES = {"num_steps": 12, "network_steps": 3, "codebook_size": 16}
ADDITIVE = qj.ModelConfig.preset("additive", **SIZES)
QUICK = {
    "config": ADDITIVE,
    "train_config": qj.TrainConfig(max_samples=3000),
    "effort": 0.06,
    "metric": "l2",
}
FLAGS = {"preset": "additive", "max_samples": 3000, "effort": 0.06, **SIZES}


@pytest.fixture(autouse=True)
def few_queries(monkeypatch):
    """Every build here measures its settings, but no test looks at how well."""
    monkeypatch.setattr(defaults, "_QUERIES", 40)
    monkeypatch.setattr(trial, "_QUERIES", 100)


@functools.cache
def built():
    return pickle.dumps(qj.Index.build(X, ids=np.arange(3000) * 7, **QUICK))


def test_the_additive_preset_has_no_network_and_its_beam_is_exact():
    config = qj.ModelConfig.preset("additive", num_steps=3, codebook_size=8)
    start, model = (qj.train(X, config, qj.TrainConfig(max_samples=n)) for n in (0, 30_000))
    assert support.mse(model, QUERIES) < support.mse(start, QUERIES)
    assert model.num_parameters == 3 * 8 * support.DIM
    every_code = np.indices((8, 8, 8)).reshape(3, -1).T
    codebooks = [model.params["first_codebook"], *model.params["steps"]["codebook"]]
    sums = model.mean + model.scale * sum(
        c[n] for c, n in zip(codebooks, every_code.T, strict=True)
    )
    assert_allclose(qj.decode(model, every_code), sums, atol=1e-5)
    least = np.square(QUERIES[:, None] - sums).sum(axis=-1).min(axis=1).mean()
    assert support.mse(model, QUERIES, beam_size=64, precision="float32") == pytest.approx(
        least, rel=1e-4
    )
    assert support.mse(model, QUERIES, beam_size=1) > 1.01 * least


def test_build_trains_adds_and_says_what_it_chose(caplog, tmp_path):
    with caplog.at_level(logging.INFO, "qinco2_jax"):
        index = qj.Index.build(X, ids=np.arange(3000) * 7, progress=False, **QUICK)
    assert "codes for each vector" in caplog.messages[0] and pickle.dumps(index) == built()
    assert index.ranking == "calibrated" and 14 in index and 15 not in index and "14" not in index
    assert_array_equal(index.ids(), np.arange(3000) * 7)
    assert (index.search(X, 1)[1][:, 0] == index.ids()).mean() > 0.95
    assert index.add(X[:2]).tolist() == [20_994, 20_995]
    index.save(tmp_path / "a.index")
    assert not [
        name for name in np.load(tmp_path / "a.index") if "network" in name or name == "additive"
    ]


def wide(count, seed=0):
    noise = np.random.default_rng(seed).standard_normal((count, 264), np.float32)
    return np.tile(support.clustered(count, seed=seed), 22) + noise


def test_every_entry_has_the_defaults_of_build(cli, tmp_path):
    whole = qj.Index.build(x := wide(400))
    facts = whole.describe()
    assert (facts["codes"], facts["ranking"]) == (
        "12 additive codes and 20 product codes",
        "calibrated",
    )
    for index in (qj.Index.train(x, workdir=tmp_path / "run"), qj.Index.from_model(whole.model, x)):
        index.add(x)
        assert_array_equal(index.search(x), whole.search(x))
    files = {"database": support.write_npy(tmp_path / "x.npy", x), "output": tmp_path / "a.index"}
    cli("build_index", workdir=tmp_path / "run", **files)
    assert_array_equal(qj.Index.load(files["output"]).search(x), whole.search(x))
    assert len([*(tmp_path / "run").glob("index-*/empty.index")]) == 1


def test_k_means_alone_codes_embeddings_as_well_as_training_does(tmp_path, monkeypatch):
    x, later, options = wide(1500), wide(500, seed=1), {"config": ADDITIVE, "effort": 0.02}
    begun = qj.Index.train(x, expected_size=3000, num_lists=32, workdir=tmp_path, **options)
    resumed = qj.Index.train(x, num_lists=32, workdir=tmp_path, **options)
    support.assert_same_model(resumed.model, begun.model)  # a run that has begun goes on
    monkeypatch.setattr(run, "train", lambda *_, **__: pytest.fail("trained"))
    with monkeypatch.context() as patch:
        patch.setattr(batches, "_map_batches", lambda *_: pytest.fail("compiled"))
        plain = qj.Index.build(x, num_lists=32, **options)
    for rows in (x, later):
        assert support.mse(plain.model, rows) < 1.03 * support.mse(begun.model, rows)
    codes = qj.encode_dataset(plain.model, x, effort=0.02, precision="float32")
    is_same = np.isclose(plain.reconstruct(range(1500)), qj.decode(plain.model, codes), atol=1e-3)
    assert is_same.all(axis=1).mean() > 0.99


def test_a_sample_that_k_means_memorises_still_gives_codes_for_later_vectors():
    x, later = wide(300), wide(300, seed=1)
    config = qj.ModelConfig.preset("additive", num_steps=20, network_steps=4)
    index = qj.Index.build(x, config=config, effort=0.02)
    quick = qj.Index.build(x, 16, prefer="speed")  # as many bytes as the product codes have
    errors = [np.square(i.reconstruct(i.add(later)) - later).mean() for i in (index, quick)]
    assert errors[0] < 1.5 * errors[1]
    assert np.median(np.square(index.reconstruct(range(300)) - x).mean(axis=1)) < errors[0] / 10


def test_a_build_without_a_workdir_takes_no_checksum(monkeypatch):
    options = {"prefer": "speed", "num_lists": 8}
    expected = qj.Index.build(X, **options).search(QUERIES)
    monkeypatch.setattr(sizes, "PART_VALUES", 4096)  # so that its rows go to a temporary file
    monkeypatch.setattr(Rows, "checksum", lambda _: pytest.fail("read for a checksum"))
    assert_array_equal(qj.Index.build(X, **options).search(QUERIES), expected)


def test_an_index_trains_as_train_does(monkeypatch):
    asked, train = [], qj.train
    monkeypatch.setattr(run, "train", lambda *a, **k: asked.append(a[2]) or train(*a, **k))
    given = qj.TrainConfig(checkpoint_seconds=120)
    model = qj.Index.train(X, config=ADDITIVE, train_config=given).model
    assert asked == [given]
    support.assert_same_model(model, train(X, model.config, metric="l2"))


def test_vectors_too_wide_for_product_codes_get_none():
    x = np.random.default_rng(0).standard_normal((40, 16_400), np.float32)
    config = qj.ModelConfig.preset("additive", num_steps=15, codebook_size=2)
    index = qj.Index.build(
        x, config=config, train_config=qj.TrainConfig(max_samples=0), effort=0.02
    )
    assert index.describe()["codes"] == "15 additive codes"
    assert_array_equal(index.search(x, 1, originals=x)[1][:, 0], range(40))


def test_the_effort_grows_only_while_it_repays_the_longer_build(monkeypatch):
    """The errors are made up, since those of a tiny model differ from one processor to the next."""

    def with_error(model, rows, progress, effort):
        return rows.read() + np.sqrt(1 + 0.01 / effort)

    model, rows = pickle.loads(built()).model, as_rows(X)
    monkeypatch.setattr(batches, "encode_dataset", with_error)
    monkeypatch.setattr(batches, "decode_dataset", lambda model, codes, progress: codes)
    monkeypatch.setattr(recipe, "default_samples", lambda *_: 10**10)
    cheap, dear = (recipe.choose_effort(model, rows, n, threading.Event()) for n in (10**8, 10**14))
    # From 0.12 to 0.25 the error falls by 4%, and the large build takes over twice as long.
    assert (cheap, dear) == (1.0, 0.12)


def test_ctrl_c_stops_the_thread_that_chooses_the_effort(monkeypatch):
    model, has_begun, encoded = pickle.loads(built()).model, threading.Event(), []
    drawn = pipeline.sample_lib.Sample(X, None, X)

    def slowly(model, x, *_):
        has_begun.set()
        time.sleep(0.05)
        encoded.append(len(x))
        return np.zeros((len(x), model.config.code_width), model.config.code_dtype)

    def interrupt(*_):
        assert has_begun.wait(30)
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline.sample_lib, "draw", lambda *_: drawn)
    monkeypatch.setattr(fitting, "fit_decoders", interrupt)
    monkeypatch.setattr(batches, "tile_and_batch", lambda _: (1, 4))
    monkeypatch.setattr(batches.coding, "encode_unchecked", slowly)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        qj.Index.from_model(model, X, expected_size=10**9, progress=False)
    assert not [t for t in set(threading.enumerate()) - before if not t.daemon]
    assert sum(encoded) < recipe._EFFORT_ROWS


@pytest.fixture
def stop_after(monkeypatch):
    """Makes a block 256 rows, and gives a function that stops the next job after some blocks."""
    monkeypatch.setattr(sizes, "PART_VALUES", 128 * support.DIM)
    monkeypatch.setattr(batches, "tile_and_batch", lambda rows: (256, 256))
    monkeypatch.setattr(coders, "_batch_and_work", coders._batch_and_work.__wrapped__)
    monkeypatch.setattr(journal, "_SAVE_SECONDS", 0)
    extend, written = journal.Journal.extend, []

    def arrange(count):
        def some(blocks):
            for block in blocks:
                if len(written) == count:
                    written.append(0)
                    raise KeyboardInterrupt
                written.append(len(block))
                yield block

        monkeypatch.setattr(
            journal.Journal, "extend", lambda self, blocks: extend(self, some(blocks))
        )
        return written

    return arrange


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_stopped_build_resumes_to_the_same_index(is_damaged, stop_after, tmp_path, monkeypatch):
    expected, written = pickle.dumps(qj.Index.build(X, **QUICK)), stop_after(3)
    with pytest.raises(KeyboardInterrupt):
        qj.Index.build(X, workdir=tmp_path, **QUICK)
    with (tmp_path / "index-rows").open("wb" if is_damaged else "ab") as file:
        file.write(b"torn")
    monkeypatch.setattr(pipeline, "fit_parts", lambda *_: pytest.fail("fitted again"))
    assert pickle.dumps(qj.Index.build(X, workdir=tmp_path, **QUICK)) == expected
    assert sum(written) == 3000 + 3 * 256 * is_damaged


def test_a_workdir_does_not_give_the_entries_of_other_vectors(tmp_path):
    for x in (X[:500], X[500:1000]):
        index = qj.Index.build(x, sample=X, workdir=tmp_path, **QUICK)
        assert (index.search(x, 1)[1][:, 0] == np.arange(500)).mean() > 0.95


def test_lists_are_made_and_saved_in_little_more_than_their_own_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(lists, "_BLOCK_ROWS", 4096)
    view, rng = pickle.loads(built())._view, np.random.default_rng(0)
    monkeypatch.setattr(sizes, "PART_VALUES", 2**18)
    rows, empty = np.zeros(400_000, filling.record_type(view.tables)), view.tables.empty_lists()
    rows["entries"] = rng.integers(16, size=rows["entries"].shape)
    rows["lists"] = rng.integers(empty.num_lists, size=len(rows))
    rows.tofile(tmp_path / "rows")
    tracemalloc.start()
    (segment,) = empty.segments_of(filling.Blocks(view.tables, tmp_path / "rows", range(len(rows))))
    qj.Index(view.tables, empty.added([segment]), view.settings).save(tmp_path / "a.index")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * segment.nbytes


@pytest.fixture
def shards(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("ids.npy", np.arange(3000) * 7)
    cli("build_index", "--empty", database="x.npy", output="empty.index", **FLAGS)
    for shard in range(3):
        files = {"index": "empty.index", "database": "x.npy", "ids": "ids.npy"}
        cli("add", output="part.index", shard=shard, num_shards=3, **files)
    return sorted(tmp_path.glob("part-*.index"))


def test_merged_shards_equal_the_index_of_one_process(cli, shards, tmp_path):
    cli("merge", indexes="part-*.index", output="whole.index")
    whole = pickle.loads(built())
    whole.save("expected.index")
    assert (tmp_path / "whole.index").read_bytes() == (tmp_path / "expected.index").read_bytes()
    for mmap in (False, True):
        index, *others = (qj.Index.load(path, mmap) for path in shards)
        index.merge(*others)
        # Mapped parts are scanned in another order, which changes the tails that are skipped.
        margin = {"tail_margin": np.inf} if mmap else {}
        assert_array_equal(index.search(QUERIES, **margin), whole.search(QUERIES, **margin))


def test_a_merge_refuses_by_name_what_does_not_belong(cli, shards, monkeypatch):
    first, second, third = map(str, shards)
    assert f"is missing: {third}" in cli.error(
        "merge", indexes=f"{first},{second}", output="w.index"
    )
    cli("add", index="empty.index", database="x.npy", output="rows.index")
    with monkeypatch.context() as patch:
        patch.setattr(sizes, "SAMPLE_VALUES", 4000)  # so that the ids are compared in shares
        message = cli.error("merge", indexes="part-*.index,rows.index", output="w.index")
    assert "The id" in message and first in message and "rows.index" in message
    cli("build_index", "--empty", database="x.npy", output="other.index", seed=1, **FLAGS)
    assert "other.index has other tables" in cli.error(
        "merge", indexes="rows.index,other.index", output="w.index"
    )
    sharded = {"database": "x.npy", "shard": 0, "num_shards": 2}
    assert "give --output" in cli.error("add", index="empty.index", **sharded)
    assert "--empty" in cli.error("add", index="rows.index", output="p.index", **sharded)
    cli(
        "search",
        index="rows.index",
        queries="x.npy",
        originals="x.npy",
        radius=1e-6,
        output="r.npz",
    )
    assert np.load("r.npz")["limits"].tolist() == [*range(3001)] == [*np.load("r.npz")["ids"], 3000]


def test_vectors_of_two_values_get_a_warning():
    signs = np.sign(np.random.default_rng(0).standard_normal((300, 16)))
    with pytest.warns(UserWarning, match="d / 8 = 2 bytes"):
        qj.Index.from_model(support.random_model(dim=16), signs)


def test_too_many_lists_for_the_sample_are_refused_with_the_number():
    many = np.broadcast_to(np.linspace(0, 1, 768, dtype=np.float32), (10**8, 768))
    with pytest.raises(qj.InputError, match="8,388,608 vectors"):
        qj.Index.from_model(support.random_model(dim=768), many, num_lists=2**20)


def test_very_many_shards_are_merged_in_groups(cli, shards, tmp_path, monkeypatch):
    cli("merge", indexes="part-*.index", output="whole.index")
    monkeypatch.setattr(merge, "_AT_ONCE", 2)
    held, load = [], qj.Index.load

    def counting(*arguments, **options):
        gc.collect()
        assert sum(tables() is not None for tables in held) <= 2
        held.append(weakref.ref((index := load(*arguments, **options))._view.tables))
        return index

    monkeypatch.setattr(qj.Index, "load", counting)
    cli("merge", indexes="part-*.index", output="grouped.index")
    assert (tmp_path / "grouped.index").read_bytes() == (tmp_path / "whole.index").read_bytes()
    assert len(held) == 5 and not list(tmp_path.glob(".*"))


def test_a_killed_shard_resumes(cli, shards, tmp_path, stop_after):
    flags = {
        "index": "empty.index",
        "database": "x.npy",
        "ids": "ids.npy",
        "shard": 0,
        "num_shards": 3,
    }
    written = stop_after(2)
    with pytest.raises(SystemExit):
        cli("add", output="again.index", **flags)
    cli("add", output="again.index", **flags)
    assert sum(written) == 1000 and not list(tmp_path.glob(".*"))
    assert (tmp_path / "again-00000-of-00003.index").read_bytes() == shards[0].read_bytes()


def test_the_arguments_alone_decide_what_a_workdir_gives(tmp_path):
    arguments = QUICK | {"metric": None, "workdir": tmp_path, "num_lists": 64}
    for metric, size in [("ip", None), (None, 2000), ("ip", 2000), (None, None)]:
        index = qj.Index.build(X, **arguments | {"metric": metric}, expected_size=size)
        assert index.metric == (metric or "l2")
    with pytest.raises(qj.InputError, match="holds a different run"):
        qj.Index.build(X, 12, **arguments | {"config": None})


def test_numpys_numbers_work_where_pythons_do(tmp_path):
    numbers = {"effort": np.float32(0.0625), "expected_size": np.int64(3000), "pairwise": np.False_}
    index = qj.Index.build(X, np.int32(12), **QUICK | numbers, refine_bits=np.uint8(1))
    truth = qj.exact_neighbors(QUERIES, X)[1]
    index.tune(QUERIES, truth, k=np.int8(100), neighbors=np.int8(2), target_recall=np.float32(0.5))
    index.save(tmp_path / "a.index")
    assert index.search(QUERIES, np.uint8(200), nprobe=np.int8(100))[1].shape == (100, 200)
    assert (
        index.range_search(QUERIES, np.float16(1e4), max_results=np.int32(2**30))[0][-1] == 300_000
    )
