"""A model remembers the metric that it was trained for."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from tests import support

UNIT = support.clustered(600) / np.linalg.norm(support.clustered(600), axis=1, keepdims=True)
X = UNIT * 2.0 ** np.random.default_rng(0).integers(-60, 60, (600, 1)).astype(np.float32)


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    path = tmp_path_factory.mktemp("cosine")
    qj.train(X, support.tiny_config(), qj.TrainConfig(max_samples=0), path, metric="cosine")
    return path


def test_the_library_follows_it(workdir):
    model = qj.load(workdir)
    expected = qj.encode_dataset(dataclasses.replace(model, metric=None), UNIT)
    assert model.metric == "cosine"
    assert_array_equal(qj.encode_dataset(model, X), expected)
    assert_array_equal(jax.jit(qj.encode)(model, X), expected)
    assert np.isfinite(qj.decode(model, qj.encode(model, 0 * X[0]))).all()
    assert qj.evaluate(model, X)["mse"] < 0.1
    assert qj.Index.from_model(model, X).metric == "cosine"


def test_the_commands_follow_it_unless_told_otherwise(cli, workdir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", 10 * UNIT)
    cli("encode", model=workdir, input="x.npy", output="c.npy")
    assert_array_equal(np.load("c.npy"), qj.encode_dataset(qj.load(workdir), UNIT))
    assert json.loads(cli("evaluate", model=workdir, database="x.npy").out)["mse"] < 0.1
    assert json.loads(cli("evaluate", model=workdir, database="x.npy", metric="l2").out)["mse"] > 9
    cli("build_index", model=workdir, database="x.npy", output="a.index")
    assert "metric: cosine" in cli("info", "a.index").out
    assert "trained for: cosine" in cli("info", workdir).out


def test_a_resumed_run_keeps_it(workdir):
    model = qj.train(X, support.tiny_config(), qj.TrainConfig(max_samples=0), workdir)
    assert model.metric == "cosine"
