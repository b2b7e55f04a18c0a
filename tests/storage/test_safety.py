"""Saves that fail lose nothing, and stored things notice damage."""

import dataclasses
import errno
import functools
import itertools
import json
import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qinco2_jax as qj
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import encoding, manifest, trees
from qinco2_jax.training import trainer
from tests import support
from tests.forked import Forked

X = support.clustered(600)


class Stored:
    """One kind of stored thing, in two versions that `read` tells apart."""

    def __init__(self, kind, folder):
        self.kind, self.folder = kind, folder
        self.models = [support.random_model(seed=seed) for seed in (0, 1)]
        self.path = (
            folder / "out" / {"model": "model", "codes": "codes.npy", "index": "a.index"}[kind]
        )
        self.vectors = qj.open_vectors(support.write_npy(folder / "x.npy", X))
        self.index = functools.cache(lambda n: qj.Index.from_model(self.models[n], X, num_lists=4))
        self.codes = functools.cache(lambda n: qj.encode_dataset(self.models[n], X))

    def save(self, version):
        if self.kind == "model":
            qj.save(self.models[version], self.path)
        elif self.kind == "codes":
            encoding.encode_to_file(self.models[version], self.vectors, self.path, EncodeOptions())
        else:
            self.index(version).save(self.path)

    def read(self):
        if self.kind == "codes":
            version = [np.array_equal(np.load(self.path), self.codes(n)) for n in (0, 1)].index(
                True
            )
            qj.open_codes(self.path, self.models[version])
            return version
        model = qj.load(self.path) if self.kind == "model" else qj.Index.load(self.path).model
        return [fingerprint(known) for known in self.models].index(fingerprint(model))


@pytest.fixture(scope="module", params=["model", "codes", "index"])
def kind(request, tmp_path_factory):
    return Stored(request.param, tmp_path_factory.mktemp(request.param))


@pytest.fixture
def stored(kind):
    shutil.rmtree(kind.path.parent, ignore_errors=True)
    kind.save(0)
    return kind


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt(), OSError(errno.EROFS, "Read-only file system")]
)
def test_a_failure_at_any_rename_leaves_a_whole_version(stored, monkeypatch, error):
    publish, versions = atomic.publish, []
    for failing in itertools.count():
        calls = itertools.count()

        def fail_once(name, path, calls=calls, failing=failing):
            if next(calls) == failing:
                raise error
            publish(name, path)

        with monkeypatch.context() as patch:
            patch.setattr(atomic, "publish", fail_once)
            try:
                stored.save(1)
                break
            except type(error):
                versions.append(stored.read())
        assert not list(stored.path.parent.glob("**/.*qinco2-tmp*"))
        stored.save(0)
    assert versions[0] == 0 and stored.read() == 1


def test_a_kill_before_the_last_rename_leaves_the_old_version(stored, tmp_path):
    source = tmp_path / ("a.index" if stored.kind == "index" else "model.safetensors")
    if stored.kind == "index":
        stored.index(1).save(source)
    else:
        qj.save(stored.models[1], source)
    save = {
        "model": "qj.save(qj.load(source), output)",
        "codes": "from qinco2_jax.codec.plan import EncodeOptions\n"
        "from qinco2_jax.storage.own.encoding import encode_to_file\n"
        "encode_to_file(qj.load(source), qj.open_vectors(vectors), output, EncodeOptions())",
        "index": "qj.Index.load(source).save(output)",
    }[stored.kind]
    script = f"""
import os, pathlib, sys
import qinco2_jax as qj
from qinco2_jax.storage import atomic
(source, vectors, output), publish = map(pathlib.Path, sys.argv[1:]), atomic.publish
def die(name, path):
    if path == output or path.name == "model.json":
        os.kill(os.getpid(), 9)
    publish(name, path)
atomic.publish = die
{save}
"""
    paths = source, stored.folder / "x.npy", stored.path
    support.finish(Forked("-c", script, *paths), -signal.SIGKILL)
    assert stored.read() == 0
    stored.save(1)
    assert stored.read() == 1


def test_running_out_of_space_leaves_the_old_version(stored):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    stored.save(1)  # so that nothing else has to be written under the limit
    stored.save(0)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1500, limits[1]))
    try:
        with pytest.raises(OSError) as failure:
            stored.save(1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert stored.path.name in str(failure.value)
    assert stored.read() == 0


def test_a_folder_without_permission_is_refused_first(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)  # root may write anywhere
        with pytest.raises(qj.InputError, match="Cannot write"):
            stored.save(1)
    assert stored.read() == 0


def open_strictly(stored):
    if stored.kind == "codes":
        return qj.open_codes(stored.path, stored.models[0])
    return (qj.load if stored.kind == "model" else qj.Index.load)(stored.path)


@given(data=st.data())
def test_damage_is_noticed_or_harmless(stored, data):
    files = sorted(path for path in stored.path.parent.rglob("*") if path.is_file())
    files = [path for path in files if path.stat().st_size]
    path = files[data.draw(st.integers(0, 99)) % len(files)]
    content = path.read_bytes()
    place = data.draw(st.integers(0, 10**6)) % len(content)
    rest = bytes([content[place] ^ 4]) + content[place + 1 :] if data.draw(st.booleans()) else b""
    path.write_bytes(content[:place] + rest)
    try:
        open_strictly(stored)
    except qj.InputError as error:
        assert stored.path.name in str(error)
    else:
        assert stored.read() == 0
    finally:
        path.write_bytes(content)


def test_a_newer_version_is_refused_by_name(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(manifest.VERSIONS, stored.kind, 7)
        stored.save(0)
    with pytest.raises(qj.InputError, match=f"{stored.kind} format version 7"):
        open_strictly(stored)


def test_saving_a_model_never_replaces_other_things(model, tmp_path):
    for path in (tmp_path / "notes.txt", tmp_path / "model.json"):
        path.write_text("mine")
        for target in (tmp_path, path):
            with pytest.raises(qj.InputError, match="Choose"):
                qj.save(model, target)
        assert path.read_text() == "mine"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    "name",
    [
        "run[1]",
        "a*?{b,c}",
        "100%25 #1\\",
        "x.orbax-checkpoint-tmp",
        "語" * 80,
        "caf\udce9",
        "a:b\n",
    ],
    ids=ascii,
)
def test_any_path_that_the_file_system_allows_loads(model, tmp_path, name):
    for version in (support.random_model(seed=1), model):
        qj.save(version, tmp_path / name / name)
    support.assert_same_model(qj.load(tmp_path / name / name), model)


def test_a_workdir_under_an_odd_path_resumes(tmp_path):
    for _ in range(2):
        model = qj.train(X, support.tiny_config(), qj.TrainConfig(max_samples=0), tmp_path / "r[1]")
    support.assert_same_model(qj.load(tmp_path / "r[1]"), model)


def test_a_save_that_cannot_be_read_replaces_nothing(model, tmp_path, monkeypatch):
    path, other = tmp_path / "run[1]" / "model", support.random_model(seed=1)
    qj.save(model, path)
    for broken in ({"scale": np.float32("nan")}, {"config": support.tiny_config(hidden_dim=3)}):
        with pytest.raises(qj.InputError, match="could not be loaded"):
            qj.save(dataclasses.replace(other, **broken), path)
    with monkeypatch.context() as patch:
        patch.setattr(trees, "write_tree", lambda folder, tree: folder.mkdir())
        with pytest.raises(qj.InputError, match="does not read back"):
            qj.save(other, path)
        patch.setattr(trainer, "Trainer", None)  # training must not begin
        with pytest.raises(qj.InputError, match="does not read back"):
            qj.train(X, support.tiny_config(), workdir=tmp_path / "run")
    support.assert_same_model(qj.load(path), model)


class TestVersion1:
    """Files that version 1 of each format wrote. They are never written again."""

    folder = Path(__file__).parent / "released" / "v1"

    @property
    def expected(self):
        return np.load(self.folder / "expected.npz")

    def test_model_and_codes(self):
        model = qj.load(self.folder / "run" / "best")
        decoded = qj.decode_dataset(model, qj.open_codes(self.folder / "codes.npy", model))
        np.testing.assert_allclose(decoded, self.expected["decoded"], atol=1e-4)

    @pytest.mark.parametrize("mmap", [False, True])
    def test_index(self, mmap):
        index = qj.Index.load(self.folder / "a.index", mmap)
        distances, _ = index.search(self.expected["x"][:10], 3)
        np.testing.assert_allclose(distances, self.expected["distances"], atol=1e-3)
        decoded = self.expected["decoded"]
        if index.metric == "cosine":
            decoded = decoded / np.linalg.norm(decoded, axis=1, keepdims=True)
        np.testing.assert_allclose(index.reconstruct(range(len(index))), decoded, atol=1e-4)

    def test_an_index_is_saved_again_without_loss(self, tmp_path):
        index, x = qj.Index.load(self.folder / "a.index"), self.expected["x"]
        index.add(x[:5])
        index.save(tmp_path / "a.index")
        again = qj.Index.load(tmp_path / "a.index")
        assert again.memory_usage()["pairwise"] == index.memory_usage()["pairwise"]
        np.testing.assert_array_equal(again.search(x), index.search(x))

    def test_a_run_resumes(self, tmp_path):
        workdir = shutil.copytree(self.folder / "run", tmp_path / "run")
        config, before = qj.load(workdir).config, (workdir / "metrics.jsonl").read_text()
        qj.train(
            self.expected["x"], config, qj.TrainConfig(max_samples=4000), workdir, progress=False
        )
        after = (workdir / "metrics.jsonl").read_text()
        assert after.startswith(before) and len(after) > len(before)


class TestVersion2(TestVersion1):
    """With product codes, a metric, shards and 16-bit tables."""

    folder = Path(__file__).parent / "released" / "v2"

    def test_an_index_with_pairs(self):
        distances, _ = qj.Index.load(self.folder / "pairs.index").search(self.expected["x"][:10], 3)
        np.testing.assert_allclose(distances, self.expected["pair_distances"], atol=1e-3)


class TestVersion3Index(TestVersion1):
    """An additive model, and calibrated indexes with tail codes and a shallow decoder."""

    folder = Path(__file__).parent / "released" / "v4"

    @pytest.mark.parametrize("mmap", [False, True])
    def test_an_index_with_a_shallow_decoder(self, mmap):
        index = qj.Index.load(self.folder / "shallow.index", mmap)
        distances, _ = index.search(self.expected["x"][:10], 3, aq_shortlist=50, pair_shortlist=0)
        np.testing.assert_allclose(distances, self.expected["shallow_distances"], atol=1e-3)
        assert index.ranking == "calibrated" and index.memory_usage()["shallow"] > 0


def test_a_version_3_checkpoint_resumes_at_its_corrected_rate(tmp_path):
    workdir = shutil.copytree(Path(__file__).parent / "released/v3/run", tmp_path / "run")
    x, config = np.load(TestVersion1.folder / "expected.npz")["x"], qj.load(workdir).config
    longer = qj.TrainConfig(max_samples=2000, epoch_size=1024)
    qj.train(x, config, longer, workdir, progress=False)
    peak = json.loads((workdir / "run.json").read_text())["recipe"]["learning_rate"]
    log = [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]
    halfway = next(entry for entry in log if entry["samples"] == 1024)
    assert halfway["learning_rate"] == pytest.approx(0.5 * 0.55 * peak, rel=0.05)
