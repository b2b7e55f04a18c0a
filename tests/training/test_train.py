import dataclasses
import itertools
import json
import logging
import shutil

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.storage import disk
from qinco2_jax.training import hosts, recipe, reports, run, trainer, tuned, update
from qinco2_jax.training.workdir import Workdir
from tests import support
from tests.forked import Forked

X, UNSEEN = support.clustered(2000), support.clustered(1000, seed=1)
CONFIG = support.tiny_config()
SHORT = qj.TrainConfig(max_samples=30_000, epoch_size=10_000)


def train(x=X, config=CONFIG, workdir=None, **changes):
    return qj.train(x, config, dataclasses.replace(SHORT, **changes), workdir, progress=False)


def metrics(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(workdir=folder)
    return folder


@pytest.fixture(scope="module")
def error(workdir):
    return support.mse(qj.load(workdir), UNSEEN)


def test_training_beats_its_rq_start_on_a_small_set(error):
    assert error < 0.95 * support.mse(train(max_samples=0), UNSEEN)


def test_a_profile_is_written_and_changes_nothing(tmp_path):
    """It needs a child, since the profiler writes out every program that the process holds."""
    support.finish(Forked(train_with_and_without_a_profile, tmp_path))
    assert list(tmp_path.glob("tensorboard/plugins/profile/*/*.xplane.pb"))


def train_with_and_without_a_profile(workdir):
    support.assert_same_model(train(workdir=workdir, profile=True), train())


def test_the_workdir_has_logs(workdir):
    log = metrics(workdir)
    assert [entry["samples"] // 10_000 for entry in log] == [0, 1, 2, 3]
    assert len(log[-1]["validation_mse_per_step"]) == len(log[-1]["codeword_usage"]) == 3
    pytest.importorskip("tensorboardX")
    events = b"".join(path.read_bytes() for path in workdir.glob("tensorboard/events.*"))
    for tag in (b"loss", b"validation_mse_per_step/2", b"codeword_usage/0", b"samples_per_second"):
        assert tag in events


@pytest.mark.parametrize(
    ("overrides", "changes"),
    [
        ({"num_lists": 20}, {}),
        ({"preselector_blocks": 1, "embed_dim": 8}, {}),
        ({"preselector_blocks": None, "outer_residual": False}, {}),
        ({}, {"recipe": "paper", "batch_size": 32, "beam_size": 4, "max_samples": 60_000}),
    ],
)
def test_every_kind_of_model_learns(overrides, changes, tmp_path):
    model = train(config=support.tiny_config(**overrides), workdir=tmp_path, **changes)
    log = metrics(tmp_path)
    assert log[-1]["validation_mse"] < log[0]["validation_mse"]
    support.assert_same_model(model, qj.load(tmp_path))


def test_a_single_step_is_k_means():
    model = train(config=support.tiny_config(num_steps=1), max_samples=1000)
    assert support.mse(model, UNSEEN) < 0.2 * UNSEEN.var(axis=0).sum()


def test_a_resumed_run_equals_an_uninterrupted_one(workdir, tmp_path):
    for steps in (7, 50):  # inside the first epoch, and past its end
        answers = iter([False] * steps + [True])
        with pytest.raises(trainer.Preempted):
            run.train_and_report(X, CONFIG, SHORT, tmp_path, False, should_stop=answers.__next__)
    support.assert_same_model(train(workdir=tmp_path), qj.load(workdir))
    assert [m["validation_mse"] for m in metrics(tmp_path)] == [
        m["validation_mse"] for m in metrics(workdir)
    ]


@pytest.mark.parametrize("pace", [(0, 1), (4, 16)])
def test_reading_reports_later_changes_nothing(workdir, tmp_path, monkeypatch, pace):
    monkeypatch.setattr(trainer, "choose_pace", lambda: reports.Pace(*pace))
    support.assert_same_model(train(workdir=tmp_path), qj.load(workdir))
    for ours, expected in zip(metrics(tmp_path), metrics(workdir), strict=True):
        assert all(ours[name] == expected[name] for name in ours if "second" not in name)


@pytest.fixture
def events(monkeypatch):
    """In order, each "update" that is sent and each "transfer" that the host waits for."""
    events, make_update, to_host = [], update.make_update, hosts.to_host
    array = type(jax.numpy.zeros(()))

    def noted(name, function):
        def call(*arguments, **options):
            count = len(events)
            result = function(*arguments, **options)
            events[count:] = [name]  # the reads inside it are part of it
            return result

        return call

    monkeypatch.setattr(update, "make_update", lambda *a: noted("update", make_update(*a)))
    monkeypatch.setattr(hosts, "to_host", noted("transfer", to_host))
    monkeypatch.setattr(array, "_value", property(noted("transfer", array._value.fget)))
    for name in ("array", "asarray"):  # on a CPU, NumPy reads a device's memory without `_value`

        def convert(x, *arguments, plain=getattr(np, name), **options):  # noqa: B008
            return (noted("transfer", plain) if type(x) is array else plain)(
                x, *arguments, **options
            )

        monkeypatch.setattr(np, name, convert)
    return events


def test_the_host_waits_for_at_most_one_transfer_in_ten_updates(events):
    train()
    during = events[events.index("update") :]
    assert during.count("update") == 469 and 0 < during.count("transfer") <= 46


def test_a_loss_that_is_not_finite_stops_the_run_long_before_the_epoch_ends(events):
    with pytest.raises(qj.InputError, match=r"no longer finite at update [23]\."):
        train(learning_rate=1e30)
    assert events.count("update") < 40


def test_messages_are_logged_and_not_printed(caplog, capsys):
    with caplog.at_level(logging.INFO, "qinco2_jax"):
        train(max_samples=0)
    assert f"Devices: 1 x {jax.devices()[0].device_kind}, in 1 process." in caplog.messages
    assert capsys.readouterr() == ("", "")


def test_a_finished_run_is_not_trained_again(workdir):
    before = metrics(workdir)
    support.assert_same_model(train(workdir=workdir), qj.load(workdir))
    assert metrics(workdir) == before


def test_another_model_data_set_or_seed_is_refused_with_the_difference(workdir):
    with pytest.raises(qj.InputError, match="hidden_dim was 16, is now 32"):
        train(config=support.tiny_config(hidden_dim=32), workdir=workdir)
    with pytest.raises(qj.InputError, match="rows was 2000, is now 1999"):
        train(X[1:], workdir=workdir)
    with pytest.raises(qj.InputError, match="data checksum"):
        train(np.vstack([X[:1000], X[:1], X[1001:]]), workdir=workdir)
    with pytest.raises(qj.InputError, match="seed was 0, is now 1"):
        train(workdir=workdir, seed=1)


def test_a_folder_that_is_not_ours_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(qj.InputError, match="other contents"):
        train(workdir=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_workdir_in_use_is_refused(workdir):
    with disk.locked_folder(workdir), pytest.raises(qj.InputError, match="Another process"):
        train(workdir=workdir)


def test_divergence_stops_the_run_and_keeps_the_last_checkpoint(workdir, tmp_path):
    good = qj.load(shutil.copytree(workdir, tmp_path, dirs_exist_ok=True))
    checkpoint = (tmp_path / "checkpoint" / "checkpoint.json").read_bytes()
    with pytest.raises(qj.InputError, match="no longer finite"):
        train(workdir=tmp_path, max_samples=60_000, learning_rate=1e20)
    assert (tmp_path / "checkpoint" / "checkpoint.json").read_bytes() == checkpoint
    support.assert_same_model(qj.load(tmp_path), good)


def test_a_harmful_run_returns_its_rq_start():
    harmed = train(max_samples=1000, optimizer="adamw", learning_rate=1.0)
    support.assert_same_model(harmed, train(max_samples=0))


def test_a_time_budget_drives_the_schedule(tmp_path, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(trainer, "now", lambda: next(ticks) * 0.01)
    train(workdir=tmp_path, max_samples=None, max_seconds=3)
    last = metrics(tmp_path)[-1]
    assert last["seconds"] == pytest.approx(3, abs=0.1)
    assert last["learning_rate"] < 1e-4 and last["samples"] > 5000


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_units_do_not_matter(error, scale, offset):
    model = train(X * np.float32(scale) + np.float32(offset))
    assert support.mse(model, UNSEEN * scale + offset) / scale**2 == pytest.approx(error, rel=0.1)


def test_data_that_the_first_step_nearly_explains_is_still_learnt(tmp_path):
    far = 50 * np.random.default_rng(0).standard_normal((4, support.DIM)).astype(np.float32)
    x, unseen = (rows + far[np.arange(len(rows)) % 4] for rows in (X, UNSEEN))
    model = train(x, workdir=tmp_path)
    assert support.mse(model, unseen) < 0.98 * support.mse(train(x, max_samples=0), unseen)
    assert json.loads((tmp_path / "run.json").read_text())["recipe"]["start"] == "rq"


def test_a_constant_feature_costs_nothing():
    def flatten(x, value):
        return np.where(np.arange(support.DIM) == 0, np.float32(value), x)

    first, second = (support.mse(train(flatten(X, v)), flatten(UNSEEN, v)) for v in (0, 1000))
    assert first == pytest.approx(second, rel=0.05)


def test_sorted_data_trains_as_well_as_shuffled(error):
    model = train(support.clustered(2000, ordered=True))
    assert support.mse(model, UNSEEN) == pytest.approx(error, rel=0.1)


def test_few_distinct_vectors_are_coded_exactly():
    x = np.tile(X[:5], (400, 1))
    model = train(x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))
    assert support.mse(model, X[:5]) < 1e-6


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X[:10], "at least 17 vectors"),
        (X[:0], "at least 17 vectors"),
        (np.ones_like(X), "all the same"),
        (np.vstack([X, np.full((1, support.DIM), np.nan)]), "Row 2000 "),
    ],
)
def test_unusable_data_is_refused(x, message):
    with pytest.raises(qj.InputError, match=message):
        train(x)


def test_a_run_lowers_its_own_harmful_rate_but_not_the_callers(tmp_path, monkeypatch):
    monkeypatch.setitem(tuned._TUNED_RATES, "muon", 2.0)
    rate = recipe.resolve(SHORT, CONFIG, X.shape).learning_rate
    own = train(workdir=tmp_path / "own", epoch_size=1500)
    given = train(workdir=tmp_path / "given", epoch_size=1500, learning_rate=rate)
    lowered, kept = (metrics(tmp_path / name)[10]["learning_rate"] for name in ("own", "given"))
    assert lowered <= kept / 4 and kept == pytest.approx(rate / 2, rel=0.1)
    assert support.mse(own, UNSEEN) < 0.98 * support.mse(given, UNSEEN)


def test_a_lowered_rate_does_not_carry_into_the_papers_recipe(workdir, tmp_path, monkeypatch):
    shutil.copytree(workdir, tmp_path / "run")
    read = Workdir.read_progress
    monkeypatch.setattr(Workdir, "read_progress", lambda self: read(self) | {"rate_share": 0.25})
    earlier = json.loads((workdir / "run.json").read_text())["recipe"]
    same = {name: earlier[name] for name in ("optimizer", "batch_size", "validation_size")}
    train(workdir=tmp_path / "run", recipe="paper", max_samples=30_100, **same)
    assert metrics(tmp_path / "run")[-1]["learning_rate"] == pytest.approx(8e-7, rel=0.05)


def test_a_healthy_run_keeps_its_rate(workdir):
    counters = json.loads((workdir / "checkpoint/checkpoint.json").read_text())["progress"]
    assert counters["rate_share"] == 1


def test_a_run_without_samples_has_a_checkpoint_and_can_be_extended(workdir, tmp_path):
    train(workdir=tmp_path, max_samples=0)
    assert (tmp_path / "checkpoint").exists()
    support.assert_same_model(train(workdir=tmp_path), qj.load(workdir))
