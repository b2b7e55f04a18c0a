"""Runs are validated on the same rows, and `compare` sets them side by side."""

import csv
import json
import shutil
import statistics
import sys

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.storage.own import manifest
from qinco2_jax.training import best, results, run, trainer
from tests import support

X, OTHER = support.clustered(2000), support.clustered(200, seed=1)
RUNS = {"=1+1": (1e-4, 0), "-b": (1e-4, 1), "@c": (0.01, 0), "+d": (0.01, 1)}


def train(workdir, x=X, should_stop=lambda: False, validation=None, metric=None, **settings):
    config = qj.TrainConfig(**{"max_samples": 6400, "epoch_size": 3200} | settings)
    options = {"should_stop": should_stop, "validation": validation, "metric": metric}
    return run.train_and_report(x, support.tiny_config(), config, workdir, False, **options)


def record(workdir):
    return manifest.read(workdir / "run.json", "run")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    runs = RUNS.items()
    return folder, {n: train(folder / n, learning_rate=r, seed=s)[1] for n, (r, s) in runs}


@pytest.fixture
def errors(sweep, tmp_path, monkeypatch):
    """Each run's validation MSE. The workdirs are in the current folder."""
    monkeypatch.chdir(shutil.copytree(sweep[0], tmp_path, dirs_exist_ok=True))
    return sweep[1]


def compare(cli, *names):
    shown = cli("compare", *(f"--workdir={name}" for name in names), output="sweep")
    with open("sweep.csv", encoding="utf-8-sig", newline="") as file:
        return shown, list(csv.DictReader(file))


def test_the_table_has_what_differs_and_the_errors_over_the_seeds(cli, errors):
    shown, rows = compare(cli, *RUNS, "@c")
    scores = ["validation_mse", "mean", "deviation", "samples", "seconds"]
    assert shown.out.split()[:8] == list(rows[0]) == ["workdir", "learning_rate", "seed", *scores]
    assert len(shown.out.splitlines()) == 5  # no remark: all seeds had the same validation rows
    assert sorted(row["workdir"] for row in rows) == sorted(f"'{name}" for name in RUNS)
    for row in rows:
        rate, seed = RUNS[name := row["workdir"][1:]]
        own = [errors[other] for other in RUNS if RUNS[other][0] == rate]
        expected = [rate, seed, errors[name], statistics.mean(own), statistics.stdev(own), 6400]
        assert [float(cell) for cell in list(row.values())[1:7]] == pytest.approx(expected)
    assert float(rows[0]["mean"]) < float(rows[-1]["mean"])


def test_other_rows_beams_and_unfinished_runs_are_pointed_out(cli, errors, tmp_path):
    train("other", validation=OTHER, learning_rate=0.01)
    with pytest.raises(trainer.Preempted):
        train("stopped", should_stop=lambda: True, learning_rate=0.01, seed=2)
    (tmp_path / "notes.txt").write_text("mine")
    shown, rows = compare(cli, "@c", "+d", "other", "stopped", "notes.txt")
    assert "not validated on the same rows" in shown.out and "notes.txt is left out" in shown.err
    assert "beam" not in shown.out
    by_name = {row["workdir"].lstrip("'"): row for row in rows}
    sets = {name: row["validated_on"] for name, row in by_name.items()}
    assert sets["@c"] == sets["+d"] == sets["stopped"] != sets["other"]
    assert float(by_name["@c"]["mean"]) == pytest.approx((errors["@c"] + errors["+d"]) / 2)
    assert by_name["stopped"]["finished"] == "False"
    old = [support.ROOT / f"tests/storage/released/v{number}/run" for number in (1, 3, 7)]
    shown, rows = compare(cli, "@c", *old)
    assert len({row["validated_on"] for row in rows}) == 4
    assert "does not exist" in cli.error("compare", "absent")
    assert "no runs" in cli.error("compare", "notes.txt")


def test_an_extended_run_is_not_averaged_with_one_of_that_length(cli, errors):
    for length in (3200, 6400):
        train("longer", max_samples=length, learning_rate=0.01, seed=2)
    rows = {row["workdir"]: row for row in compare(cli, "@c", "+d", "longer")[1]}
    assert [rows[name]["changed_at_sample"] for name in ("'@c", "longer")] == ["", "3200"]
    assert float(rows["'@c"]["mean"]) == pytest.approx((errors["@c"] + errors["+d"]) / 2)


def test_a_setting_that_an_earlier_release_did_not_record_is_no_change(tmp_path):
    with pytest.raises(trainer.Preempted):
        train(tmp_path, should_stop=lambda: True)
    older = record(tmp_path)
    del older["recipe"]["name"], older["history"][0]["recipe"]["name"]
    manifest.write(tmp_path / "run.json", "run", older)
    train(tmp_path)
    assert results.read(tmp_path).settings["changed_at_sample"] is None


def test_a_run_has_finished_once_its_last_model_is_saved(tmp_path, monkeypatch):
    train(tmp_path / "no time", max_seconds=0)
    assert results.read(tmp_path / "no time").finished
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(best.Best, "finish", lambda *_: 1 / 0)
        train(tmp_path / "killed", checkpoint_seconds=1e6)
    assert not results.read(tmp_path / "killed").finished
    train(tmp_path / "killed")
    assert results.read(tmp_path / "killed").finished


def test_a_run_that_another_hosts_clock_ended_has_finished(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(trainer.Clock, "progress", lambda *_: 1.0)
        train(tmp_path, max_seconds=1e4)
    first = results.read(tmp_path)
    train(tmp_path, max_seconds=1e4)
    assert first.finished and results.read(tmp_path) == first


def test_an_older_run_has_the_same_rows_after_it_is_resumed(tmp_path):
    old = support.ROOT / "tests/storage/released/v3/run"
    x = np.load(support.ROOT / "tests/storage/released/v1/expected.npz")["x"]
    folder, longer = shutil.copytree(old, tmp_path / "run"), qj.TrainConfig(max_samples=272)
    qj.train(x, qj.load(folder).config, longer, folder, progress=False)
    assert results.read(folder).validation_rows == results.read(old).validation_rows


def test_names_stay_text_and_a_stray_line_of_metrics_is_passed_over(cli, errors, tmp_path):
    names = ["007", "1e-3", "3-1", "0.01-0", "e", "run 2"]
    for name in names:
        shutil.copytree("@c", name)
    with open("e/metrics.jsonl", "a") as file:
        file.write('{"step": 3}\n')
    cells = [row["workdir"] for row in compare(cli, *names)[1]]
    assert cells == ["'007", "'1e-3", "'3-1", "'0.01-0", "e", "run 2"]


def test_the_output_may_be_named_with_its_suffix_but_not_as_a_folder(cli, errors, tmp_path):
    cli("compare", "@c", output="mine.csv")
    assert sorted(path.name for path in tmp_path.glob("mine*")) == ["mine.csv", "mine.png"]
    assert "tables/sweep" in cli.error("compare", "@c", output="tables/")


def test_a_users_text_is_no_formula_in_the_plot(cli, errors, tmp_path):
    changed = record(tmp_path / "@c")
    changed["model"]["network"], changed["recipe"]["encoding"]["beam_size"] = r"=$\frac$", 9
    manifest.write(tmp_path / "@c/run.json", "run", changed)
    shown, rows = compare(cli, *RUNS)
    assert r"'=$\frac$" in [row["network"] for row in rows] and "its own beam" in shown.out
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_needs_no_matplotlib_and_replaces_no_data(cli, errors, tmp_path, monkeypatch):
    (tmp_path / "x.csv").write_text("1,2\n3,4\n")
    assert "not replaced" in cli.error("compare", "@c", output="x")
    assert (tmp_path / "x.csv").read_text() == "1,2\n3,4\n"
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "plot" in cli.error("compare", "@c", output="sweep")
    assert (tmp_path / "sweep.csv").exists()


def test_info_evaluate_and_tensorboard_record_what_a_score_is_of(cli, errors, tmp_path):
    assert f"validation MSE: {errors['@c']:.6g}\nsamples: 6400\n" in cli("info", "@c").out
    np.save("x.npy", OTHER)
    for flags, effort in (({}, 1), ({"effort": 0.1}, 0.1), ({"beam_size": 2}, None)):
        cli("evaluate", model="@c", database="x.npy", queries="x.npy", output="s.json", **flags)
        saved = json.loads((tmp_path / "s.json").read_text())
        expected = {"model": "@c", "fingerprint": fingerprint(qj.load("@c")), "effort": effort}
        assert saved.items() >= (expected | flags | {"queries": "x.npy"}).items()
    protos = pytest.importorskip("tensorboardX.proto.plugin_hparams_pb2")
    from tensorboardX.proto.event_pb2 import Event

    data, found = next(tmp_path.glob("+d/tensorboard/events.*")).read_bytes(), {}
    while data:
        end = 12 + int.from_bytes(data[:8], "little")
        values, data = Event.FromString(data[12:end]).summary.value, data[end + 4 :]
        found |= {value.tag: value.metadata.plugin_data.content for value in values}
    start = protos.HParamsPluginData.FromString(found["_hparams_/session_start_info"])
    settings = start.session_start_info.hparams
    assert (settings["learning_rate"].number_value, settings["seed"].number_value) == (0.01, 1)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_given_vectors_give_the_score(metric, tmp_path):
    model, reported = train(tmp_path, validation=OTHER, metric=metric)
    x = OTHER / np.linalg.norm(OTHER, axis=1, keepdims=True) if metric == "cosine" else OTHER
    assert reported == pytest.approx(support.mse(model, x, beam_size=2, budget=6), rel=0.01)
    assert record(tmp_path)["rows"] == {"training": 1801, "validation": 200}


def test_given_vectors_of_another_kind_do_not_change_the_updates(errors, tmp_path):
    train("shifted", validation=OTHER + 0.5, learning_rate=0.01)
    plain, shifted = (results.read(tmp_path / name).curve[-1] for name in ("@c", "shifted"))
    assert shifted["validation_mse"] > 1.5 * plain["validation_mse"]
    assert (shifted["mixing"], shifted["loss"]) == (plain["mixing"], plain["loss"])


def test_copies_of_given_vectors_are_not_trained_on_but_a_placeholder_is(monkeypatch):
    zeros, splits = np.zeros((1000, support.DIM), "f4"), []
    monkeypatch.setattr(trainer.Trainer, "finish", lambda self, *_: splits.append(self.split))
    train(None, np.vstack([X, X[:100], zeros]), validation=np.vstack([X[:100], zeros[:9]]))
    rows = splits[0].take(np.arange(splits[0].num_train))
    assert np.abs(rows[:, None] - X[:100]).max(axis=2).min() > 1e-3
    assert np.sum(~rows.any(axis=1)) > 800 and len(rows) > 2500


def test_a_validation_file_for_another_metric_is_refused(cli, tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "v.hdf5", "w") as file:
        file["train"], file["test"], file.attrs["distance"] = X, OTHER, "angular"
    np.save(tmp_path / "x.npy", X)
    flags = {"train_data": tmp_path / "x.npy", "validation_data": tmp_path / "v.hdf5"}
    flags |= {"workdir": tmp_path / "run", "max_samples": 0}
    assert "declares the metric cosine" in cli.error("train", *support.TINY_FLAGS, **flags)
    cli("train", *support.TINY_FLAGS, metric="l2", **flags)
    assert record(tmp_path / "run")["rows"]["validation"] == len(OTHER)


def test_a_run_knows_its_validation_data(cli, tmp_path):
    for name, rows in (("x", X), ("other", OTHER)):
        np.save(tmp_path / f"{name}.npy", rows)
    flags = {"train_data": tmp_path / "x.npy", "validation_data": tmp_path / "other.npy"}
    cli("train", *support.TINY_FLAGS, workdir=tmp_path / "a", max_samples=640, **flags)
    qj.train(
        -X, support.tiny_config(), qj.TrainConfig(max_samples=0), tmp_path / "b", validation=OTHER
    )
    assert len({record(tmp_path / name)["validation_fingerprint"] for name in "ab"}) == 1
    train(tmp_path / "a", validation=OTHER)
    for changed in (None, OTHER + 1):
        with pytest.raises(qj.InputError, match="validation data's fingerprint was"):
            train(tmp_path / "a", validation=changed)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"validation": OTHER[:, :5]}, r"shape \(n, 12\) is needed"),
        ({"validation": OTHER[:0]}, "number of validation vectors"),
        ({"validation": OTHER * np.nan}, "Row 0"),
        ({"validation": OTHER * 255}, "training vectors' units"),
        ({"validation": OTHER / 255}, "training vectors' units"),
        ({"validation": X}, "2,000 of the 2,000 training vectors"),
    ],
)
def test_unusable_validation_data_is_refused(options, words):
    with pytest.raises(qj.InputError, match=words):
        train(None, **options)
