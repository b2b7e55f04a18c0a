"""Every study runs at its smoke size, and does no work twice."""

import gzip
import importlib
import json

import numpy as np
import pytest

import code_sizes
import layer_benchmark
import make_data
import qinco2_jax as qj
import rates
import search_benchmark
from common import measuring, report, runner
from data_sources import embedding, sentences
from qinco2_jax.codec import flops
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.evaluation import baselines
from qinco2_jax.host.metrics import unit_length
from tests import support

SPREAD = support.clustered(600, dim=16).var(axis=0).sum()  # the MSE of a code that says nothing


def values(rows, name):
    found = [row[name] for row in rows if name in row]
    assert found, name
    return np.array(found)


def errors_are_plausible(rows):
    """Faiss's 256 codewords learn so few rows by heart, so only ours have a floor."""
    ours = [row for row in rows if "Faiss" not in row.get("encoder", "")]
    assert values(ours, "mse").min() > 1e-3 * SPREAD and values(rows, "mse").max() < SPREAD


def recalls_grow(rows, *names):
    recalls = [values(rows, name) for name in names]
    assert (np.diff(recalls, axis=0) >= 0).all() and 0.5 < recalls[-1].max() <= 1


def check_rates(rows):
    errors_are_plausible(rows)
    for method in {row["method"] for row in rows}:
        curve = sorted((row["bytes"], row["mse"]) for row in rows if row["method"] == method)
        assert curve[-1][1] <= curve[0][1]


def check_search(rows):
    duels = [row for row in rows if "latency_ms" in row]
    plain, exact = (r["recall"] for r in duels if "file" in r)
    assert 0.5 < plain < exact <= 1 and any("4-bit PQ" in row["index"] for row in duels)
    assert all(
        row["recall_ours"] >= row["recall"]
        for row in duels
        if "recall_ours" in row and not row["is_exact"]
    )


def check_scale(rows):
    small, large = values(rows, "file_MB")
    assert 13 <= 1e6 * (large - small) / 45_000 <= 16  # 8 codes, 1 to 4 more bytes, and the id


def check_timings(rows):
    assert (values(rows, "encode_MFLOP") > values(rows, "decode_MFLOP")).all()


def check_indexes(rows):
    assert len(rows) == 2 and (values(rows, "recall") > 0.5).all()


def check_warm_start(rows):
    errors_are_plausible(rows)
    assert [row["start"] for row in rows[:2]] == ["fresh", "warm"]
    assert rows[1]["samples"] == rows[0]["samples"] // 3


def check_device_search(rows):
    brute_force, ours = rows
    assert ours["recall"] > brute_force["recall"] - 0.03 and brute_force["recall"] > 0.5


def check_serving(rows):
    ours, peer = rows
    assert 10 < ours["peak_MB"] < 2 * peer["peak_MB"]


def check_paper_index(rows):
    best = {row["label"]: row["recall"] for row in sorted(rows, key=lambda row: row["recall"])}
    assert len(best) == 3 and min(best.values()) > 0.2  # ours, from copied codes, and two peers


def check_training_length(rows):
    rq, ours = rows
    errors_are_plausible([ours])
    assert ours["share_of_RQ"] == pytest.approx(ours["mse"] / rq["mse"])


STUDIES = {
    "main_table": lambda rows: recalls_grow(rows, "recall_at_1", "recall_at_10", "recall_at_100"),
    "tradeoffs": errors_are_plausible,
    "rates": check_rates,
    "decoders": lambda rows: recalls_grow(rows, "recall_after_reranking_10"),
    "search_benchmark": check_search,
    "timings": check_timings,
    "recipes": errors_are_plausible,
    "long_runs": errors_are_plausible,
    "training_length": check_training_length,
    "training_speed": errors_are_plausible,
    "benchmark": errors_are_plausible,
    "scale": check_scale,
    "code_sizes": check_indexes,
    "rankings": check_indexes,
    "device_search": check_device_search,
    "serving": check_serving,
    "network_gain": errors_are_plausible,
    "paper_index": check_paper_index,
    "warm_start": check_warm_start,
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
    flags += ["--pq_bytes=4"] if name == "search_benchmark" else []
    flags += ["--opq_rounds=2"] if name in ("search_benchmark", "paper_index") else []
    command, result = importlib.import_module(name).COMMAND, folder / "out" / f"{name}.json"
    command.main(flags)
    rows = json.loads(result.read_text())
    STUDIES[name](rows)
    assert result.with_suffix(".md").exists() or result.with_suffix(".png").exists()
    result.unlink()
    monkeypatch.setattr(qj, "train", None)
    monkeypatch.setattr(qj.Index, "build", lambda *_, **__: pytest.fail("built again"))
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


def test_a_peer_meets_our_fastest_setting_of_no_less_recall_and_no_larger_file():
    def points(index, size, *values, **facts):
        facts |= {"index": index, "file_MB": size, "is_exact": False, "setting": [1], "variant": 0}
        return [facts | dict(recall=r, qps=q, latency_ms=1e3 / q) for r, q in values]

    rows = points("small", 10, (0.29, 900), (0.35, 600), (0.5, 50), file="a")
    rows += points("large", 30, (0.7, 5000), file="b")
    rows += points("weak", 20, (0.2, 5000), (0.3, 400), (0.309, 10)) + points(
        "strong", 20, (0.6, 70)
    )
    weak, strong = (
        search_benchmark.compared(*pair) for pair in search_benchmark.choose_pairs(rows)
    )
    assert (weak["recall"], weak["qps"], weak["our_index"]) == (0.3, 400, "small")
    assert (weak["our_speed"], weak["our_latency"]) == pytest.approx((1.5, 1 / 1.5))
    assert "our_speed" not in strong


def test_a_change_to_the_search_alone_keeps_built_indexes_but_not_results(tmp_path, monkeypatch):
    (tmp_path / "query").mkdir()
    monkeypatch.setattr(qj, "__file__", str(tmp_path / "__init__.py"))
    digests = []
    for name in ("__init__.py", "query/scan.py", "scan.c"):
        (tmp_path / name).write_text(name)
        digests.append((runner.code_digest(skipping="query"), runner.code_digest()))
    builds, results = zip(*digests, strict=True)
    assert builds[0] == builds[1] != builds[2] and len(set(results)) == 3


def test_matching_bytes_are_read_off_the_additive_curve():
    curve = [{"bytes": 32, "recall": 0.8}, {"bytes": 8, "recall": 0.4}]
    assert code_sizes.matching_bytes(0.6, curve) == pytest.approx(16)
    assert code_sizes.matching_bytes(0.9, curve) is None


def test_bytes_saved_are_read_off_our_curve():
    curve = [{"bytes": 2, "mse": 16.0}, {"bytes": 4, "mse": 4.0}]
    expected = {"our_bytes_at_equal_error": 3, "per_cent_saved": 62.5}
    assert rates._saving({"bytes": 8, "mse": 8.0}, curve) == pytest.approx(expected)
    assert rates._saving({"bytes": 8, "mse": 3.0}, curve) == {}


def test_scores_and_tables_of_known_numbers():
    assert measuring.mse(np.zeros((2, 2)), [[3, 4], [1, 0]]) == 13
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


def test_the_autoencoder_learns_and_gives_its_latents(tmp_path):
    images = (255 / (1 + np.exp(-support.clustered(600, dim=784)))).astype(np.uint8)
    for part in ("train", "t10k"):
        for kind, header, values in (
            ("images-idx3", 16, images),
            ("labels-idx1", 8, images[:, 0] % 10),
        ):
            data = gzip.compress(bytes(header) + values.tobytes())
            (tmp_path / f"{part}-{kind}-ubyte.gz").write_bytes(data)
    flags = [f"--data={tmp_path}", f"--output={tmp_path}", "--updates=150"]
    layer_benchmark.COMMAND.main([*flags, "--presets=additive", "--nopeer"])
    (row,) = (json.loads(path.read_text()) for path in tmp_path.glob("*.json"))
    assert row["image_mse"] < 0.5 * (images / 255).var(axis=0).sum()
    make_data.COMMAND.main([f"--latents={tmp_path}", *flags[1:]])
    assert len(np.load(tmp_path / "disjoint.npy")) == (images[:, 0] % 10 < 5).sum()
