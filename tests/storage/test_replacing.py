"""A write replaces only what it was meant to."""

import copy
import os
import pickle
import shutil
import stat
import tempfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax.storage import atomic, disk
from qinco2_jax.storage.foreign.formats import npy
from tests import support

X = support.clustered(600)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)


@pytest.fixture(scope="module")
def pickled(model):
    (index := qj.Index.from_model(model, X, num_lists=4)).add(X[:300])
    return pickle.dumps(index)


@pytest.fixture
def index(pickled):
    return pickle.loads(pickled)


@pytest.fixture
def writers(cli, model, model_path, index):
    """For each kind of output, its usual name, and a function that writes one."""
    index.save("input.index")
    np.save("input.npy", np.zeros((5, 3), np.uint8))

    def command(name, **flags):
        return lambda path: cli(name, output=path, **flags)

    return {
        "a.index": lambda path: index.save(path, overwrite=True),
        "m.safetensors": lambda path: qj.save(model, path),
        "c.npy": command("encode", model=model_path, input="x.npy"),
        "y.npy": command("decode", model=model_path, input="input.npy"),
        "r.npz": command("search", index="input.index", queries="x.npy"),
        "s.json": command("evaluate", model=model_path, database="x.npy"),
        "e.decode.jaxexp": lambda _: cli("export", model=model_path, output="e", batch_size=2),
    }


def test_each_output_replaces_its_own_kind_and_no_other(writers, tmp_path):
    for name, write in writers.items():
        write(name)
    np.savez("mine.npz", X)
    (tmp_path / "mine.json").write_text('{"lr": 1}')
    support.write_vecs(tmp_path / "mine.fvecs", X)
    names = [*writers, "x.npy", "input.npy", "mine.npz", "mine.json", "mine.fvecs"]
    contents = {name: (tmp_path / name).read_bytes() for name in names}
    for name, write in writers.items():
        for other in contents.keys() - {name}:
            (tmp_path / name).write_bytes(contents[other])
            with pytest.raises((qj.InputError, SystemExit)):
                write(name)
            assert (tmp_path / name).read_bytes() == contents[other], (name, other)
        for allowed in (contents[name], b""):
            (tmp_path / name).write_bytes(allowed)
            before = os.stat(name).st_ino
            write(name)
            assert os.stat(name).st_ino != before


def test_a_write_that_names_no_kind_is_under_the_rule_too():
    with pytest.raises(qj.InputError, match="not replaced"), atomic.open_atomic("x.npy") as file:
        file.write(b"text")
    assert_array_equal(np.load("x.npy"), X)


def test_vectors_in_a_bucket_stay(s3, index, tmp_path):
    s3.objects["x.index"] = before = (tmp_path / "x.npy").read_bytes(), 0.0
    with pytest.raises(qj.InputError, match="is a file of vectors"):
        index.save("s3://bucket/x.index")
    assert s3.objects == {"x.index": before}


@pytest.mark.parametrize("suffix", ["pt", "onnx", "npz", "faiss", "PTH", "pkl"])
def test_a_name_that_promises_another_format_is_refused(model, index, suffix):
    is_official = suffix in ("pt", "PTH")
    for save in [index.save] + [lambda path: qj.save(model, path)] * (not is_official):
        with pytest.raises(qj.InputError, match="not named for the format"):
            save(f"m.{suffix}")
    assert os.listdir() == ["x.npy"]


def test_what_already_has_such_a_name_can_be_saved_again(model_path, index):
    shutil.copytree(model_path, "m.pt")
    qj.save(other := support.random_model(seed=1), "m.pt")
    support.assert_same_model(qj.load("m.pt"), other)
    index.save("a.index")
    os.rename("a.index", "a.faiss")
    (loaded := qj.Index.load("a.faiss")).remove([0])
    loaded.save("a.faiss")
    assert len(qj.Index.load("a.faiss")) == 299


@pytest.mark.parametrize("name", ["current/a.index", "link.index"])
def test_a_link_that_points_to_a_newer_file_is_not_saved_through(index, name):
    index.save("old/a.index")
    os.symlink("old", "current")
    os.symlink("current/a.index", "link.index")
    loaded = qj.Index.load(name)
    for path in ("old/a.index", name):  # its own saves do not count, under whatever name
        loaded.save(path)
    index.add(X[300:])
    index.save("new/a.index")
    os.remove("current")
    os.symlink("new", "current")
    with pytest.raises(qj.InputError, match="another writer"):
        loaded.save(name)
    assert len(qj.Index.load("new/a.index")) == 600


def merged(loaded):
    (empty := qj.Index.load(shutil.copy("a.index", "b.index"))).remove(range(300))
    empty.merge(loaded)
    return empty


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda i: pickle.loads(pickle.dumps(i)), merged]
)
def test_a_copy_knows_the_file_of_its_original(index, duplicate):
    index.save("a.index")
    duplicate(qj.Index.load("a.index")).save("a.index")
    stale = duplicate(loaded := qj.Index.load("a.index"))
    loaded.add(X[300:])
    loaded.save("a.index")
    with pytest.raises(qj.InputError, match="another writer"):
        stale.save("a.index")
    assert len(qj.Index.load("a.index")) == 600


@pytest.mark.parametrize("mmap", [False, True])
def test_a_save_during_a_load_gives_one_whole_index(index, monkeypatch, mmap):
    index.save("a.index")
    expected, header = index.search(X[:50]), npy.member_header
    index.remove(range(200))

    def after_a_save(*arguments):
        index.save("a.index")
        return header(*arguments)

    monkeypatch.setattr(npy, "member_header", after_a_save)
    assert_array_equal(qj.Index.load("a.index", mmap).search(X[:50]), expected)


def access(path):
    found = os.stat(path)
    return stat.S_IMODE(found.st_mode), found.st_gid


@pytest.fixture
def group():
    others = [4321] if os.getuid() == 0 else [g for g in os.getgroups() if g != os.getgid()]
    return others[0] if others else os.getgid()


@pytest.mark.parametrize("mode", [0o600, 0o660])
def test_a_new_file_has_the_old_mode_and_group_from_its_first_byte(group, mode):
    os.chown("x.npy", -1, group)
    os.chmod("x.npy", mode)
    with atomic.open_atomic("x.npy") as file:
        assert access(file.name) == (mode, group)
        np.save(file, X[:5])
    assert access("x.npy") == (mode, group) and len(np.load("x.npy")) == 5


def test_a_group_that_cannot_be_kept_gives_its_rights_to_no_other(tmp_path, group, monkeypatch):
    if group == os.getgid():
        pytest.skip("this user has one group")
    os.chown("x.npy", -1, group)
    os.chmod("x.npy", 0o640)
    monkeypatch.setattr(os, "chown", lambda *_: None)
    with disk.create(tmp_path / "new", like=tmp_path / "x.npy"):
        assert access("new") == (0o600, os.getgid())


def test_a_model_folder_keeps_its_mode_and_group(model, tmp_path, group):
    qj.save(model, folder := tmp_path / "model")
    for path in (folder, *folder.rglob("*")):
        os.chown(path, -1, group)
        path.chmod(0o750 if path.is_dir() else 0o640)
    qj.save(support.random_model(seed=1), folder)
    assert {access(path) for path in folder.rglob("*")} == {(0o750, group), (0o640, group)}


@pytest.mark.parametrize("content", [b"", bytes(300), b'{"arrays": "sorted by an editor"}'])
def test_a_model_whose_record_is_damaged_can_be_saved_again(model, model_path, tmp_path, content):
    shutil.copytree(model_path, "ours")
    os.mkdir("theirs")
    for name in ("ours", "theirs"):
        (tmp_path / name / "model.json").write_bytes(content)
    qj.save(model, "ours")
    support.assert_same_model(qj.load("ours"), model)
    with pytest.raises(qj.InputError, match="other contents"):
        qj.save(model, "theirs")


@pytest.mark.parametrize("name", ["m", "m.safetensors"])
def test_a_model_that_was_replaced_since_it_was_loaded_stays(model, name):
    def another_program_saves(model):
        qj.save(model, f"new/{name}")
        os.rename(name, f"{tempfile.mkdtemp(dir='.')}/old")
        os.rename(f"new/{name}", name)

    qj.save(model, name)
    ours, theirs = qj.load(name), support.random_model(seed=1)
    another_program_saves(theirs)
    for _ in range(2):
        with pytest.raises(qj.InputError, match="another writer"):
            qj.save(ours, name)
    support.assert_same_model(qj.load(name), theirs)
    qj.save(ours, name)  # which the second load allows
    qj.load(name)
    another_program_saves(theirs)
    qj.save(theirs, name)  # as each process of one job may
    support.assert_same_model(qj.load(name), theirs)


def test_a_programs_own_save_counts_under_every_name_of_the_model(tmp_path):
    first, second, third = (support.random_model(seed=seed) for seed in range(3))
    qj.save(first, tmp_path / "v1")
    (tmp_path / "current").symlink_to("v1")
    qj.load(tmp_path / "current")
    qj.save(second, tmp_path / "v1")
    qj.save(third, tmp_path / "current")
    support.assert_same_model(qj.load(tmp_path / "v1"), third)
