"""Every study runs at its smoke size, and does no work twice."""

import importlib
import json

import numpy as np
import pytest

import embedding
import flops
import make_data
import qinco2_jax as qj
import rates
import report
import runner
import search_benchmark
import sentences
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.host.metrics import unit_length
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
    "long_runs": "mse",
    "benchmark": "times_plain",
    "scale": "query_us",
    "code_sizes": "product_fit_seconds",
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


def test_faiss_rq_competes_with_its_lookup_tables(folder):
    flags = ["--size=smoke", f"--output={folder}/out", f"--database={folder}/base.npy"]
    study, x = runner.Study("rates", rates.COMMAND.parse(flags)), np.load(folder / "queries.npy")
    for codec in baselines.train_codec("RQ", 2, study.sample(600)), study.faiss_codec("RQ", 2):
        assert codec.rq.use_beam_LUT == 1
        codes, codec.rq.use_beam_LUT = codec.sa_encode(x), 0
        np.testing.assert_array_equal(codes, codec.sa_encode(x))


def test_flop_counts_match_a_count_by_hand():
    config = qj.ModelConfig(num_steps=2, codebook_size=8, num_blocks=1, embed_dim=4, hidden_dim=6)
    search = EncodeOptions(beam_size=2, num_candidates=3)
    context, up, down, scores = 4 * 4, 4 * 6, 6 * 4, 8 * 4
    assert flops.decode_megaflop(config, 4) == pytest.approx(2e-6 * (context + up + down))
    products = scores + 2 * (scores + context + up) + 6 * down
    assert flops.encode_megaflop(config, 4, search) == pytest.approx(2e-6 * products)


def test_a_peer_is_compared_at_its_fastest_setting_near_its_best():
    def points(index, *values):
        return [dict(index=index, recall=r, qps=q, latency_ms=1e3 / q) for r, q in values]

    rows = points(search_benchmark.OURS, (0.29, 900), (0.35, 600), (0.5, 50))
    rows += points("weak", (0.2, 5000), (0.3, 400), (0.304, 10)) + points("strong", (0.6, 70))
    ours, weak, strong = search_benchmark.summarize(search_benchmark.choose_points(rows))
    assert (ours["qps"], weak["recall"], weak["qps"]) == (50, 0.3, 400)
    assert (weak["our_speed"], weak["our_latency"]) == pytest.approx((1.5, 1 / 1.5))
    assert "our_speed" not in strong and "our_speed" not in ours


def test_bytes_saved_are_read_off_our_curve():
    curve = [{"bytes": 2, "mse": 16.0}, {"bytes": 4, "mse": 4.0}]
    expected = {"our_bytes_at_equal_error": 3, "per_cent_saved": 62.5}
    assert rates._saving({"bytes": 8, "mse": 8.0}, curve) == pytest.approx(expected)
    assert rates._saving({"bytes": 8, "mse": 3.0}, curve) == {}


def test_scores_and_tables_of_known_numbers():
    assert runner.mse(np.zeros((2, 2)), [[3, 4], [1, 0]]) == 13
    table = report.table([{"recall_at_1": 0.4567, "mse": 12345.6}], "recall_at_1", "mse", "qps")
    assert table.splitlines()[-1] == "| 45.7 | 12,346 |  |"


def test_the_data_script_takes_each_picture_and_sentence_once(tmp_path):
    names = [
        "A/contents/images/1x1.jpg",
        "A/contents/images/9x9.jpg",
        "b.jpg",
        "b_9x9.jpg",
        "c.JPG",
    ]
    for size, name in enumerate(names):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(bytes(size))
    assert make_data.photographs(tmp_path) == [tmp_path / names[i] for i in (1, 3, 4)]
    lines = [
        "  1 A licence",
        '01 n | a small tame cat; "it purrs all day long"  ',
        "02 n | A small, tame cat  ",
        "03 n | too short; x = f(y) + 2 * z  ",
    ]
    (tmp_path / "data.noun").write_text("\n".join(lines))
    found = sentences.distinct([tmp_path / "data.noun"])
    assert found == ["a small tame cat", "it purrs all day long"]


def test_embedding_goes_on_after_a_kill_and_marks_queries(tmp_path, monkeypatch):
    texts, seen = [f"the word number {'x' * n} here" for n in range(1, 41)], []
    (tmp_path / "data.noun").write_text("\n".join(f"01 n | {text}" for text in texts))

    def encode(some):
        seen.extend(some)
        if len(seen) == 24:
            raise KeyboardInterrupt
        return np.array([[len(text), 10.0] for text in some])

    monkeypatch.setattr(embedding, "load", lambda name: encode)
    monkeypatch.setattr(embedding, "PART_ROWS", 8)
    flags = [f"--wordnet={tmp_path}", f"--output={tmp_path}/out", "--encoder=e5-small-v2"]
    flags += ["--query_rows=4", "--database_rows=36"]
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        make_data.COMMAND.main(flags)
    make_data.COMMAND.main(flags)
    assert len(seen) == 40 + 8  # only the part that was cut off is embedded twice
    assert [text.split(":")[0] for text in seen[:6]] == 4 * ["query"] + 2 * ["passage"]
    query, base, truth = (
        np.load(tmp_path / f"out/{n}.npy") for n in ("query", "base", "groundtruth")
    )
    scores = unit_length(query) @ unit_length(base).T
    np.testing.assert_allclose(scores[range(4), truth[:, 0]], scores.max(axis=1), atol=1e-6)
