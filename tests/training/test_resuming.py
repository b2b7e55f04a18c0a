"""A workdir knows its run, and keeps its best model."""

import errno
import functools
import itertools
import json
import shutil

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax import errors
from qinco2_jax.host import rows
from qinco2_jax.training import best, hosts, run, trainer
from tests import support

X, CONFIG = support.clustered(2000), support.tiny_config()


def train(workdir, x=X, config=CONFIG, metric=None, **settings):
    return qj.train(x, config, qj.TrainConfig(**settings), workdir, metric=metric, progress=False)


def stop(workdir, x, updates, **settings):
    answers = itertools.chain([False] * updates, itertools.repeat(True))
    with pytest.raises(trainer.Preempted):
        run.train_and_report(
            x, CONFIG, qj.TrainConfig(**settings), workdir, False, should_stop=answers.__next__
        )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    train(folder := tmp_path_factory.mktemp("run"), max_samples=30_000)
    return folder


@pytest.fixture
def workdir(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_the_best_model_stays_without_a_checkpoint(workdir):
    best = qj.load(workdir)
    shutil.rmtree(workdir / "checkpoint")
    for _ in range(2):  # the second time, the checkpoint has a worse model than best/
        support.assert_same_model(train(workdir, max_samples=500), best)
        support.assert_same_model(qj.load(workdir), best)


def test_a_best_model_without_a_checkpoint_can_be_beaten(finished, tmp_path):
    train(tmp_path, max_samples=500)
    shutil.rmtree(tmp_path / "checkpoint")
    support.assert_same_model(train(tmp_path, max_samples=30_000), qj.load(finished))
    support.assert_same_model(qj.load(tmp_path), qj.load(finished))


def test_another_kind_of_model_in_best_stays(workdir):
    qj.save(other := support.random_model(num_steps=2), workdir / "best")
    with pytest.raises(qj.InputError, match="num_steps was 2, is now 3"):
        train(workdir, max_samples=40_000)
    support.assert_same_model(qj.load(workdir), other)


@pytest.mark.parametrize(
    ("name", "value"),
    [("learning_rate", 0.1), ("beam_size", 5), ("max_samples", 100), ("start", "paper")],
)
def test_a_finished_run_refuses_other_settings_by_name(workdir, name, value):
    with pytest.raises(qj.InputError, match=rf"has finished.* {name} was \S+, is now {value}"):
        train(workdir, **{"max_samples": 30_000, name: value})


def test_a_stopped_run_keeps_what_the_next_call_leaves_out(tmp_path):
    settings = {"max_samples": 18_000, "learning_rate": 0.003, "batch_size": 128, "beam_size": 3}
    x = support.clustered(400)
    stop(tmp_path / "a", x, 128, **settings)  # past the default length, which is 40 passes
    support.assert_same_model(train(tmp_path / "a", x), train(tmp_path / "b", x, **settings))
    ends = [(tmp_path / name / "metrics.jsonl").read_text().splitlines()[-1] for name in "ab"]
    resumed, whole = (json.loads(line)["validation_mse"] for line in ends)
    assert resumed == whole


def test_a_build_keeps_the_length_that_it_began_with(tmp_path, faiss):
    arguments = {"config": CONFIG, "num_lists": 4, "workdir": tmp_path, "effort": 0.1}
    from tests.search.unmeasured import unmeasured  # it needs Faiss

    build = functools.partial(unmeasured, qj.Index.build, X, **arguments)
    first = build(train_config=qj.TrainConfig(max_samples=4000))
    support.assert_same_model(build().model, first.model)


def test_one_changed_row_of_large_data_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_FULL_SCAN_BYTES", 0)
    x, path, scans, checksum = support.clustered(9000), tmp_path / "x.npy", [], rows.Rows.checksum
    monkeypatch.setattr(rows.Rows, "checksum", lambda self: scans.append(1) or checksum(self))
    np.save(path, x)
    for name in (path, path, shutil.copy(path, tmp_path / "copy.npy")):
        train(tmp_path / "run", qj.open_vectors(name), max_samples=0)
    assert len(scans) == 2  # the same file is not read again
    x[1] += 1
    np.save(path, x)
    for changed in (x, qj.open_vectors(path)):
        with pytest.raises(qj.InputError, match="checksum of all rows was"):
            train(tmp_path / "run", changed, max_samples=0)


def test_another_metric_is_named(workdir):
    with pytest.raises(qj.InputError, match=r"run: metric was l2 or ip, is now cosine\. Restore"):
        train(workdir, metric="cosine")


def test_a_files_metric_counts_in_a_new_run_but_not_in_one_that_has_begun(workdir, tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "x.hdf5", "w") as file:
        file["train"], file.attrs["distance"] = X, "angular"
    x = qj.open_vectors(tmp_path / "x.hdf5")
    assert train(None, x, max_samples=0).metric == "cosine"
    assert train(None, x, metric="l2", max_samples=0).metric == "l2"
    assert train(workdir, x).metric is None


@pytest.mark.parametrize("version", ["v1", "v2", "v4"])
def test_an_older_finished_run_is_still_finished(version, tmp_path):
    folder = shutil.copytree(support.ROOT / "tests/storage/released" / version, tmp_path / "old")
    model, record = qj.load(folder / "run"), (folder / "run/run.json").read_text()
    x, length = np.load(folder / "expected.npz")["x"], json.loads(record)["recipe"]["max_samples"]
    for settings in ({}, {"max_samples": length}):
        support.assert_same_model(train(folder / "run", x, model.config, **settings), model)


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, "No space left on device", "run"),
        errors.Unavailable(errno.EIO, "Input/output error", "run"),
        errors.Denied(errno.EACCES, "Permission denied", "run"),
        FileNotFoundError(errno.ENOENT, "No such file", "run"),
        errors.Damaged("run is damaged."),
    ],
)
def test_the_leaders_error_keeps_its_class_among_several_hosts(error, monkeypatch):
    def fail():
        raise error

    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(hosts, "leaders_arrays", lambda tree: tree)
    with pytest.raises(type(error)) as raised:
        hosts.on_leader(fail)
    assert (type(raised.value), str(raised.value)) == (type(error), str(error))


def test_a_longer_run_keeps_the_finished_model_until_it_is_beaten(tmp_path, monkeypatch):
    """Its product codes were fitted thoroughly, and those of a later epoch only quickly."""
    x, config = support.clustered(6000), support.tiny_config(num_steps=6, network_steps=2)
    finished = run.train_and_report(x, config, qj.TrainConfig(max_samples=3000), tmp_path, False)[0]
    kept, offer = [], best.Best.offer

    def noting(self, *given):
        before, error = self.error, offer(self, *given)
        kept.extend([error] * (error < before < np.inf))
        return error

    monkeypatch.setattr(best.Best, "offer", noting)
    longer = qj.TrainConfig(max_samples=60_000)
    with pytest.raises(trainer.Preempted):
        run.train_and_report(x, config, longer, tmp_path, False, should_stop=lambda: bool(kept))
    assert support.mse(qj.load(tmp_path), x) <= support.mse(finished, x)


def test_a_longer_run_keeps_the_settings_that_do_not_follow_its_length(tmp_path):
    train(tmp_path, max_samples=320, batch_size=16, precision="float32", optimizer="adamw")
    train(tmp_path, max_samples=640)
    recipe = json.loads((tmp_path / "run.json").read_text())["recipe"]
    assert (recipe["max_samples"], recipe["batch_size"], recipe["optimizer"]) == (640, 16, "adamw")
    assert recipe["encoding"]["precision"] == "float32"
