"""Every study runs at its smoke size, and does no work twice."""

import importlib
import json

import numpy as np
import pytest

import flops
import qinco2_jax as qj
import rates
import runner
from qinco2_jax.codec.plan import EncodeOptions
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


def test_a_result_is_not_reused_for_other_inputs(folder, tmp_path):
    def result(train_rows):
        np.save(tmp_path / "train.npy", support.clustered(train_rows, dim=16, seed=2))
        files = [f"--train_data={tmp_path}/train.npy", f"--database={folder}/base.npy"]
        values = rates.COMMAND.parse(["--size=smoke", f"--output={tmp_path}/out", *files])
        study = runner.Study("rates", values)
        return study.measure(lambda: {"rows": len(study.train_data)})

    assert [result(300), result(400)] == [[{"rows": 300}], [{"rows": 400}]]


def test_flop_counts_match_a_count_by_hand():
    config = qj.ModelConfig(num_steps=2, codebook_size=8, num_blocks=1, embed_dim=4, hidden_dim=6)
    search = EncodeOptions(beam_size=2, num_candidates=3)
    context, up, down, scores = 4 * 4, 4 * 6, 6 * 4, 8 * 4
    assert flops.decode_megaflop(config, 4) == pytest.approx(2e-6 * (context + up + down))
    products = scores + 2 * (scores + context + up) + 6 * down
    assert flops.encode_megaflop(config, 4, search) == pytest.approx(2e-6 * products)
