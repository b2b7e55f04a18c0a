"""Every study runs at its smoke size, and does no work twice."""

import importlib
import json

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.search import baselines
from tests import support

STUDIES = {
    "main_table": "recall_at_100",
    "tradeoffs": "encode_us",
    "rates": "mse",
    "decoders": "recall_after_reranking_10",
    "search_benchmark": "latency_ms",
    "timings": "decode_us",
    "recipes": "mse",
    "benchmark": "times_plain",
    "scale": "query_us",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    np.save(folder / "base.npy", support.clustered(600, dim=16))
    np.save(folder / "queries.npy", support.clustered(20, dim=16, seed=1))
    return folder


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_and_resumes(folder, name, monkeypatch):
    flags = ["--size=smoke", f"--output={folder}/out"]
    flags += [f"--database={folder}/base.npy", f"--queries={folder}/queries.npy"]
    command, result = importlib.import_module(name).COMMAND, folder / "out" / f"{name}.json"
    command.main(flags)
    rows = json.loads(result.read_text())
    assert any(row.get(STUDIES[name], 0) > 0 for row in rows)
    assert result.with_suffix(".md").exists() or result.with_suffix(".png").exists()
    result.unlink()
    monkeypatch.setattr(qj, "train", None)
    monkeypatch.setattr(baselines, "train_codec", None)
    command.main(flags)
    assert json.loads(result.read_text()) == rows
