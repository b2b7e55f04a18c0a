"""`evaluate`, and the ways in which ground truth goes wrong."""

import json

import h5py
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.evaluation.scores import Task
from qinco2_jax.host import batches
from qinco2_jax.host.rows import Rows
from tests import support

X, QUERIES = support.clustered(500), support.clustered(60, seed=1)


def ranking(database, queries=QUERIES):
    return np.square(queries[:, None] - database).sum(axis=-1).argsort(axis=1, kind="stable")


@pytest.fixture
def evaluate(cli, model_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("base.npy", X)
    np.save("queries.npy", QUERIES)

    def evaluate(call=cli, **flags):
        return call(
            "evaluate",
            **{"model": model_path, "database": "base.npy", "queries": "queries.npy"} | flags,
        )

    return evaluate


def test_scores_are_right_with_and_without_ground_truth(evaluate, model, tmp_path):
    truth = ranking(X)[:, :10].astype("i4")
    decoded = qj.decode_dataset(model, qj.encode_dataset(model, X))
    hits = ranking(decoded) == truth[:, :1]
    with_distances = support.write_bin(tmp_path / "truth.bin", truth)
    with_distances.write_bytes(with_distances.read_bytes() + np.ones(truth.shape, "f4").tobytes())
    results = []
    for path in ("", support.write_vecs(tmp_path / "truth.ivecs", truth), with_distances):
        evaluate(ground_truth=path, output="scores.json")
        results.append(json.loads((tmp_path / "scores.json").read_text()))
    assert results[0] == results[1] == results[2]
    assert results[0]["mse"] == pytest.approx(np.square(decoded - X).sum(axis=1).mean(), rel=1e-5)
    for k in (1, 10, 100):  # equal codes may come in either order
        assert results[0][f"recall_at_{k}"] == pytest.approx(
            hits[:, :k].any(axis=1).mean(), abs=0.07
        )


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (ranking(support.clustered(5000, seed=2)), "larger database"),
        (ranking(support.clustered(500, seed=2)), "another database"),
        (ranking(X[:250]), "another database"),
        (ranking(X)[:30], "each of the 60 queries"),
        (ranking(X).astype(float), "integer ids"),
    ],
)
def test_wrong_ground_truth_is_refused(evaluate, cli, truth, message):
    np.save("truth.npy", truth[:, :10])
    assert message in evaluate(cli.error, ground_truth="truth.npy")


def test_a_tied_neighbour_is_a_hit():
    truth = ranking(X)[:, :1]
    task = Task(np.vstack([X, X]), QUERIES, truth)
    assert task.recalls(truth + 500, [1]) == {"recall_at_1": 1.0}
    assert task.recalls(np.hstack([truth * 0 - 1, ranking(X)[:, 1:2]]), [2]) == {"recall_at_2": 0.0}


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_computed_ground_truth_survives_bad_units(scale, offset):
    database, queries = (np.float32(x * scale + offset) for x in (X, QUERIES))
    expected = ranking(database.astype(float), queries.astype(float))[:, 0]
    np.testing.assert_array_equal(Task(database, queries).truth, expected)


def test_an_angular_file_is_scored_by_cosine(cli, model, model_path, tmp_path):
    scaled = X * np.random.default_rng(0).uniform(0.1, 10, (500, 1))
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["train"], file["test"], file.attrs["distance"] = scaled, QUERIES, "angular"
        file["neighbors"] = ranking(X / np.linalg.norm(X, axis=1, keepdims=True))[:, :10]
    path, expected = tmp_path / "a.hdf5", qj.evaluate(model, scaled, QUERIES, metric="cosine")
    for flags in ({}, {"queries": path, "ground_truth": path}):
        assert json.loads(
            cli("evaluate", model=model_path, database=path, **flags).out
        ) == pytest.approx(expected)


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_exact_neighbors_are_those_of_float64(metric, monkeypatch):
    x, queries = np.split(support.clustered(530) + 100, [500])
    blocks = Rows.blocks
    monkeypatch.setattr(Rows, "blocks", lambda rows, _: blocks(rows, 64 * support.DIM))
    a, b = (
        v.astype(float)
        / (np.linalg.norm(v.astype(float), axis=1, keepdims=True) if metric == "cosine" else 1)
        for v in (queries, x)
    )
    costs = np.square(a[:, None] - b).sum(axis=-1) if metric == "l2" else -a @ b.T
    distances, ids = qj.exact_neighbors(queries, x, 502, metric)
    np.testing.assert_allclose(abs(distances[:, :500]), abs(np.sort(costs)), rtol=1e-6)
    np.testing.assert_allclose(
        np.take_along_axis(costs, ids[:, :500], 1), np.sort(costs), rtol=1e-6
    )
    assert (ids[:, 500:] == -1).all()
    np.testing.assert_array_equal(qj.exact_neighbors(queries, x, 3, metric)[0], distances[:, :3])


def test_evaluate_without_progress_draws_no_bar(model, monkeypatch):
    shown, bar = [], batches.counting_rows
    monkeypatch.setattr(batches, "counting_rows", lambda *a: shown.append(a[2]) or bar(*a))
    qj.evaluate(model, support.clustered(100), progress=False)
    assert shown == [False, False]
