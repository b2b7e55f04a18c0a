"""The commands in the order in which a user runs them."""

import os
import re
import subprocess

import jax
import numpy as np
import pandas as pd
import pytest
import skimage.data

import qinco2_jax as qj
from qinco2_jax.cli import descriptors, quickstart
from tests import support

X = support.clustered(2000)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("q.npy", X[:50])


def test_train_encode_decode_export_and_info(cli, tmp_path):
    np.savez_compressed("x.npz", X)
    cli("train", *support.TINY_FLAGS, train_data="x.npz", workdir="run", max_samples=20_000)
    assert "Validation MSE" in cli("train", flagfile="run/flags.txt").out
    cli("encode", model="run", input="x.npy", output="c.npy", beam_size=4, num_candidates=4)
    cli("decode", model="run", input="c.npy", output="y.npy")
    expected = qj.encode(qj.load("run"), X, beam_size=4, num_candidates=4)
    np.testing.assert_array_equal(np.load("c.npy"), expected)
    assert np.square(np.load("y.npy") - X).mean() < 0.1 * X.var()
    cli("export", model="run", output="served", batch_size=2000)
    decode = jax.export.deserialize(bytearray((tmp_path / "served.decode.jaxexp").read_bytes()))
    np.testing.assert_allclose(decode.call(expected), np.load("y.npy"), atol=1e-5)
    assert "num_steps: 3" in cli("info", "run").out
    assert "kind: codes" in cli("info", "c.npy").out
    assert "shape: (2000, 12)" in cli("info", "x.npy").out


def test_from_vectors_to_results_without_a_model(cli):
    flags = {"metric": "cosine", "max_samples": 5000, "queries": "q.npy", "target_recall": 0.3}
    cli("build_index", *support.TINY_FLAGS, database="x.npy", output="a.index", **flags)
    assert {"vectors: 2000", "metric: cosine", "lists: 32"} <= set(
        cli("info", "a.index").out.split("\n")
    )
    cli("search", "--mmap", index="a.index", queries="q.npy", k=10, output="r.npz", nprobe=8)
    results = np.load("r.npz")
    assert (np.diff(results["distances"]) <= 0).all() and results["distances"].max() <= 1.0001
    assert (results["ids"] == np.arange(50)[:, None]).any(axis=1).mean() > 0.9


def test_an_index_with_ids_grows_and_is_searched_exactly(cli, model_path):
    pd.DataFrame({"id": np.arange(1000)[::-1], "e": list(X[:1000][::-1])}).to_parquet("a.parquet")
    flags = {"model": model_path, "database": "a.parquet", "output": "a.index"}
    assert "column of integers" in cli.error("build_index", ids="a.parquet:e", **flags)
    cli("build_index", ids="a.parquet:id", expected_size=2000, **flags)
    np.save("b.npy", X[990:])
    np.savetxt("b.txt", np.arange(990, 2000), "%d")
    flags = {"index": "a.index", "database": "b.npy", "ids": "b.txt"}
    assert "id 990 is already" in cli.error("add", **flags)
    assert "Added 1,000 vectors and replaced 10" in cli("add", "--replace", **flags).out
    flags = {"index": "a.index", "queries": "q.npy", "output": "r.npz", "nprobe": 99}
    cli("search", originals="x.npy", exact_shortlist=2000, **flags)
    assert (np.load("r.npz")["ids"][:, 0] == np.arange(50)).all()
    assert (np.load("r.npz")["distances"][:, 0] == 0).all()
    assert "50 rows" in cli.error("search", originals="q.npy", **flags)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --train_data=x.npy", "--workdir"),
        ("train --workdir=run", "--train_data"),
        ("train --train_data=q.npy --workdir=run", "at least 257"),
        ("train --train_data=x.npy --workdir=x.npy", "not a folder"),
        ("train --train_data=x.npy --workdir=run --preset=XL", "S, M, L"),
        ("train --train_data=x.npy --workdir=run --num_processes=2", "--coordinator_address"),
        ("encode --model=nowhere --input=x.npy --output=c.npy", "no model at nowhere"),
        ("encode --model=x.npy --input=q.npy --output=c.npy", "not a model"),
        ("encode --model={} --input=x.npy --output=c.npy --shard=2 --num_shards=2", "at most 1"),
        ("encode --model={} --input=x.npy --output=c.npy --shard=1", "--num_shards"),
        ("encode --model={} --input=x.npy --output=c.fvecs", ".npy"),
        ("encode --model={} --input x.npy q.npy --output=c.npy", "quote a glob"),
        ("build_index --model={} --database=x.npy --output=x.npy", "also an input"),
        ("build_index --model={} --database=x.npy --output=a --metric=l1", "l2, ip, cosine"),
        ("build_index --model={} --database=x.npy --output=a --num_steps=4", "trained already"),
        ("search --index=x.npy --queries=q.npy --output=r.npz", "not a qinco2-jax index"),
        ("search --index=nowhere --queries=q.npy --output=r.npz", "does not exist"),
        ("fit", "not a command"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(cli, model_path, tmp_path, arguments, message):
    assert message in cli.error(*arguments.format(model_path).split())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["q.npy", "x.npy"]


def test_quickstart(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(quickstart, "_NUM_STEPS", 2)
    monkeypatch.setattr(quickstart, "_QUERIES", 1000)
    monkeypatch.setattr(quickstart, "_WARM_ROWS", 256)  # the times are not looked at
    monkeypatch.setattr(descriptors, "_PHOTOGRAPHS", descriptors._PHOTOGRAPHS[:1])
    printed = cli("quickstart", max_seconds=0, num_vectors=1000).out
    errors = dict(re.findall(r"^(Faiss RQ|QINCo2) +([\d,]+) ", printed, re.M))
    rq, ours = (int(errors[name].replace(",", "")) for name in ("Faiss RQ", "QINCo2"))
    held_out = descriptors.on_a_grid(skimage.data.astronaut()[:, 384:]).reshape(-1, 128)
    assert ours == pytest.approx(support.mse(qj.load("runs/quickstart/model"), held_out), abs=1)
    assert ours == pytest.approx(rq, rel=0.2)  # untrained, ours is RQ
    codes, exact = map(float, re.findall(r"^R@1 ([\d.]+)%", printed, re.M))
    assert 5 < codes < 90 < exact
    assert (tmp_path / "runs/quickstart/quickstart.png").read_bytes().startswith(b"\x89PNG")


def test_a_reader_that_stops_early_is_no_error(tmp_path):
    np.save(tmp_path / "x.npy", X)
    reader, writer = os.pipe()
    os.close(reader)
    arguments = "-m", "qinco2_jax", "info", tmp_path / "x.npy"
    process = support.start(*arguments, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (process.communicate(timeout=300)[1], process.returncode) == ("", 141)


def test_the_flags_of_absl_and_jax_work(tmp_path):
    (tmp_path / "a.flags").write_text("\n".join([*support.TINY_FLAGS, "--max_samples=500"]))
    flags = ["--flagfile=a.flags", "--train_data=x.npy", "--workdir=run", "--jax_debug_nans"]
    flags += ["--verbosity=1", "--undefok=foo", "--foo=1", "--jax_log_compiles"]
    output = support.finish(support.start(support.ROOT / "experiments/train.py", *flags))
    assert "Compiling" in output and "Validation MSE" in output
    assert "jax" not in (tmp_path / "run/flags.txt").read_text()


def test_a_bare_clone_trains(tmp_path):
    flags = [*support.TINY_FLAGS, "--max_samples=500", "--train_data=x.npy", "--workdir=run"]
    output = support.finish(support.start_in_a_bare_clone("train.py", *flags))
    assert (
        "tensorboardX is not installed" in output and qj.load(tmp_path / "run").dim == support.DIM
    )
    assert "validation_mse" in (tmp_path / "run/metrics.jsonl").read_text()
