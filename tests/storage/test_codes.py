"""Code files, their records and their shards, from the command line."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.host import batches
from qinco2_jax.storage.own import journal
from tests import support

X = support.clustered(9000)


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
    os.remove("c.npy.json")
    run.decode()
    assert_allclose(np.load("y.npy"), qj.decode(model, codes), atol=1e-5)


@pytest.mark.parametrize(("bad", "message"), [([[0, 99, 0]], "99 in row 0"), ([[0] * 5], "(n, 3)")])
def test_bad_codes_leave_the_output(run, cli, bad, message):
    np.save("c.npy", bad)
    np.save("y.npy", [7])
    assert message in run.decode(cli.error)
    assert np.load("y.npy") == [7]


def test_short_codes_decode_with_a_warning_if_nothing_vouches_for_them(run):
    run.encode(num_steps=2)
    assert "Warning" not in run.decode().err
    os.remove("c.npy.json")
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
    np.save("z.npy", np.vstack([X[:4501], X[:1], X[4502:]]))
    run.encode(shard=1, num_shards=3, input="z.npy")
    assert "another input" in run.decode(cli.error)
    for name, value in {"ID": "2", "MIN": "1", "COUNT": "3"}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", value)
    assert "c-00001-of-00003.npy." in run.encode(shard_from="slurm").out
    assert_array_equal(qj.open_codes("c.npy", model), codes)
    assert "3,000 rows were done" in run.encode(shard=1, num_shards=3).out
    cli(
        "build_index",
        model=model_path,
        codes="c.npy",
        train_data="x.npy",
        output="a.index",
        num_lists=4,
    )
    assert_allclose(
        qj.Index.load("a.index").reconstruct([8999]), qj.decode(model, codes[-1:]), atol=1e-5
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
    assert sorted(os.listdir()) == ["c.npy", "c.npy.json", "x.npy"]


def test_auto_precision_resumes_what_another_began(run, monkeypatch):
    interrupt(run, monkeypatch, precision="float32")  # the default of earlier releases
    assert "done already" in run.encode().out


@pytest.mark.parametrize("change", ["input", "options", "partial"])
def test_stale_work_is_not_resumed(run, model, monkeypatch, change):
    interrupt(run, monkeypatch, **({"effort": 0.9} if change == "options" else {}))
    if change == "input":
        np.save("x.npy", np.vstack([X[:100], X[200:300], X[200:]]))
    if change == "partial":
        os.truncate(".c.npy.qinco2-partial", 500)
    assert "done already" not in run.encode().out
    assert_array_equal(np.load("c.npy"), qj.encode_dataset(model, np.load("x.npy")))
