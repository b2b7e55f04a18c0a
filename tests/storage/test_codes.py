"""Code files, their records and their shards, from the command line."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.host import batches
from qinco2_jax.storage.own import journal
from tests import support

X = support.clustered(900)

pytestmark = pytest.mark.usefixtures("small_batches")


@pytest.fixture
def run(cli, model_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)

    class Run:
        def encode(self, call=cli, **flags):
            return call(
                "encode", **{"model": model_path, "input": "x.npy", "output": "c.npy"} | flags
            )

        def decode(self, call=cli, **flags):
            return call(
                "decode", **{"model": model_path, "input": "c.npy", "output": "y.npy"} | flags
            )

    return Run()


@pytest.fixture(scope="module")
def codes(model):
    return qj.encode_dataset(model, X)


def test_another_model_is_refused_but_bare_codes_decode(run, cli, model, codes):
    run.encode()
    qj.save(support.random_model(seed=1), "other")
    assert "another model" in run.decode(cli.error, model="other")
    np.save("c.npy", np.load("c.npy"))  # which leaves the record out
    run.decode()
    assert_allclose(np.load("y.npy"), qj.decode(model, codes), atol=1e-5)


@pytest.mark.parametrize(("bad", "message"), [([[0, 99, 0]], "99 in row 0"), ([[0] * 5], "(n, 3)")])
def test_bad_codes_leave_the_output(run, cli, bad, message):
    np.save("c.npy", [[1, 2, 3]])
    run.decode()
    before = np.load("y.npy")
    np.save("c.npy", bad)
    assert message in run.decode(cli.error)
    assert_array_equal(np.load("y.npy"), before)


def test_short_codes_decode_with_a_warning_if_nothing_vouches_for_them(run):
    run.encode(num_steps=2)
    assert "Warning" not in run.decode().err
    np.save("c.npy", np.load("c.npy"))  # which leaves the record out
    assert "2 columns" in run.decode().err


def test_an_output_that_would_harm_an_input_is_refused(run, cli, model_path):
    os.symlink("x.npy", "link.npy")
    os.link("x.npy", "hard.npy")
    os.mkdir("folder.npy")
    for output in ("x.npy", "./link.npy", "hard.npy"):
        assert "also an input" in run.encode(cli.error, output=output)
    assert "inside the input" in run.encode(cli.error, output=model_path / "c.npy")
    assert "not a regular file" in run.encode(cli.error, output="folder.npy")
    assert_array_equal(np.load("x.npy"), X)


def test_shards_join_and_an_incomplete_set_is_refused(
    run, cli, model, model_path, codes, monkeypatch
):
    run.encode(shard=0, num_shards=3)
    run.encode(shard=2, num_shards=3)
    assert "Shard 1 of 3 is missing" in run.decode(cli.error)
    assert "Shard 1 of 3 is missing" in run.decode(cli.error, input="c-*.npy")
    qj.save(support.random_model(seed=1), "other")
    run.encode(shard=1, num_shards=3, model="other")
    assert "another model" in run.decode(cli.error)
    np.save("z.npy", np.vstack([X[:451], X[:1], X[452:]]))
    run.encode(shard=1, num_shards=3, input="z.npy")
    assert "another input" in run.decode(cli.error)
    for name, value in {"ID": "2", "MIN": "1", "COUNT": "3"}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", value)
    assert "c-00001-of-00003.npy." in run.encode(shard_from="slurm").out
    for name, value in {"ID": "1", "COUNT": "1"}.items():  # one task, submitted again
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", value)
    assert "add --num_shards=3" in run.encode(cli.error, shard_from="slurm")
    assert "c-00001-of-00003.npy, of" in run.encode(shard_from="slurm", num_shards=3).out
    Path(".d-00005-of-00064.npy.qinco2-partial").touch()  # no task of its job has finished
    assert "add --num_shards=64" in run.encode(cli.error, shard_from="slurm", output="d.npy")
    assert_array_equal(qj.open_codes("c.npy", model), codes)
    assert "300 rows were done" in run.encode(shard=1, num_shards=3).out
    cli(
        "build_index",
        model=model_path,
        codes="c.npy",
        train_data="x.npy",
        output="a.index",
        num_lists=4,
    )
    assert_allclose(
        qj.Index.load("a.index").reconstruct([899]), qj.decode(model, codes[-1:]), atol=1e-5
    )


def interrupt(run, monkeypatch, **flags):
    """Encodes two blocks, and is then stopped in the middle of a write."""
    blocks = batches.encode_blocks

    def two_blocks(*arguments):
        stream = blocks(*arguments)
        yield next(stream)
        yield next(stream)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(journal, "_SAVE_SECONDS", 0)
        patch.setattr(batches, "encode_blocks", two_blocks)
        run.encode(**flags)
    with open(".c.npy.qinco2-partial", "ab") as file:
        file.write(b"torn")


def test_an_interrupted_run_resumes(run, cli, codes, monkeypatch):
    interrupt(run, monkeypatch)
    assert "unfinished" in run.decode(cli.error)
    assert "done already" in run.encode().out
    assert_array_equal(np.load("c.npy"), codes)
    assert sorted(os.listdir()) == ["c.npy", "x.npy"]


@pytest.mark.parametrize("change", ["input", "options", "partial"])
def test_stale_work_is_not_resumed(run, model, monkeypatch, change):
    interrupt(run, monkeypatch, **({"effort": 0.9} if change == "options" else {}))
    if change == "input":
        np.save("x.npy", np.vstack([X[:100], X[200:300], X[200:]]))
    if change == "partial":
        os.truncate(".c.npy.qinco2-partial", 500)
    assert "done already" not in run.encode().out
    assert_array_equal(np.load("c.npy"), qj.encode_dataset(model, np.load("x.npy")))


def test_a_code_file_that_is_copied_alone_knows_its_model(run, model, codes):
    run.encode()
    shutil.copyfile("c.npy", "copy.npy")
    assert_array_equal(np.load("copy.npy", mmap_mode="r"), codes)
    with pytest.raises(qj.InputError, match="another model"):
        qj.open_codes("copy.npy", support.random_model(seed=1))


@pytest.mark.parametrize("open_file", [qj.open_codes, lambda path, _: qj.open_vectors(path)])
def test_opened_codes_serve_only_their_own_model(run, model, codes, open_file):
    run.encode()
    opened = pickle.loads(pickle.dumps(open_file("c.npy", model).head(50)))
    calls = qj.decode_dataset, qj.decode, qj.pack_codes, qj.DeviceIndex.build

    def add_codes(model, codes):
        qj.Index.from_model(model, X[:600], num_lists=4).save("a.index")
        qj.Index.load("a.index").add_codes(codes)

    for call in (*calls, add_codes):
        call(model, opened)
        with pytest.raises(qj.InputError, match="another model"):
            call(support.random_model(seed=1), opened)
    assert_allclose(qj.decode(model, opened), qj.decode(model, codes[:50]))


@pytest.mark.parametrize(("made", "asked"), [("l2", "cosine"), ("cosine", "ip")])
def test_codes_serve_only_the_metric_that_they_were_made_for(run, cli, model_path, made, asked):
    np.save("x.npy", X[:600])
    run.encode(**{"metric": made} if made == "cosine" else {})
    flags = {"model": model_path, "codes": "c.npy"}
    build = flags | {"train_data": "x.npy", "output": "a.index"}
    assert "metric was" in cli.error("build_index", metric=asked, **build)
    assert "metric was" in cli.error(
        "search", metric=asked, queries="x.npy", output="r.npz", **flags
    )
    cli("build_index", **build)
    assert qj.Index.load("a.index").metric == made


def test_shards_of_two_metrics_are_not_joined(run, cli):
    run.encode(shard=0, num_shards=2)
    run.encode(shard=1, num_shards=2, metric="cosine")
    assert "metric was l2 or ip, is now cosine" in run.decode(cli.error)


def test_a_code_file_of_version_1_is_replaced_with_its_record(run, codes):
    for name in ("codes.npy", "codes.npy.json"):
        shutil.copyfile(support.ROOT / "tests/storage/released/v1" / name, name)
    run.encode(output="codes.npy")
    assert_array_equal(np.load("codes.npy"), codes)
    assert not os.path.exists("codes.npy.json")


@pytest.mark.parametrize("name", ["c.csv", "c.jsonl"])
def test_codes_that_came_back_as_text_decode(run, model, codes, name):
    some, expected = codes[:300], qj.decode(model, codes[:300])
    np.savetxt("c.csv", some, "%d", ",")
    with open("c.jsonl", "w") as file:
        file.writelines(json.dumps({"codes": row}) + "\n" for row in some.tolist())
    run.decode(input=name)
    assert_allclose(np.load("y.npy"), expected, atol=1e-5)
    assert qj.open_codes(name, model)[:].dtype.kind in "iu"
    assert_allclose(qj.decode_dataset(model, qj.open_vectors(name)), expected, atol=1e-5)
    assert_allclose(qj.decode(model, np.loadtxt("c.csv", delimiter=",")), expected, atol=1e-5)


@pytest.mark.parametrize("value", [0.5, np.nan, np.inf, 2.0**24])
def test_a_float_that_may_not_be_the_code_is_refused(model, value):
    with pytest.raises(qj.InputError, match="codes are integers"):
        qj.decode_dataset(model, np.array([[1, value, 2]], np.float32))


@pytest.mark.parametrize("held", [list, np.array, pd.Series, lambda blobs: np.array(blobs, "V3")])
def test_the_remedy_for_blobs_works(model, codes, held):
    blobs = held([row.tobytes() for row in codes[:300]])
    with pytest.raises(qj.InputError, match="blobs") as refusal:
        qj.decode_dataset(model, blobs)
    remedy = str(refusal.value).partition("give ")[2].rstrip(".")
    assert_array_equal(eval(remedy, {"numpy": np, "blobs": blobs, "model": model}), codes[:300])
