"""A model as one .safetensors file."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy

import qinco2_jax as qj
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.errors import Damaged
from qinco2_jax.storage import disk
from qinco2_jax.storage.own import manifest, trees
from tests import support

RELEASED = Path(__file__).parent / "released" / "v5"


@pytest.fixture
def path(model, tmp_path):
    qj.save(model, tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize(
    "overrides", [{"num_steps": 1}, {"has_network": False}, {"num_lists": 5, "network_steps": 2}]
)
def test_every_kind_of_model_replaces_an_earlier_one(overrides, path):
    model = dataclasses.replace(support.random_model(**overrides), metric="cosine")
    qj.save(jax.tree.map(lambda leaf: np.array(leaf, order="F"), model), path)
    support.assert_same_model(qj.load(path), model)
    assert qj.load(path).metric == "cosine" and list(path.parent.iterdir()) == [path]


def test_the_library_opens_it(model, path):
    with safetensors.safe_open(path, "numpy") as file:
        assert json.loads(file.metadata()["qinco2-jax model"])["config"]["num_steps"] == 3
        codebook = file.get_tensor("params:steps:codebook")
    np.testing.assert_array_equal(codebook, model.params["steps"]["codebook"])


def test_orbax_is_not_imported(path):
    code = "import sys, qinco2_jax as qj; qj.save(qj.load(sys.argv[1]), sys.argv[1])"
    support.finish(support.start("-c", code + "; assert 'orbax' not in sys.modules", path))


@pytest.mark.parametrize("name", ["folder", "file.safetensors"])
def test_bfloat16_is_saved_as_float32(model, name, tmp_path):
    short = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), model)
    qj.save(short, tmp_path / name)
    loaded = qj.load(tmp_path / name)
    assert {leaf.dtype for leaf in jax.tree.leaves(loaded)} == {np.dtype("f4")}
    support.assert_same_model(loaded, jax.tree.map(lambda leaf: leaf.astype("f4"), short))


def test_a_folder_with_the_suffix_stays_a_folder(model, tmp_path):
    qj.save(model, tmp_path / "old")
    folder, other = (tmp_path / "old").rename(tmp_path / "x.safetensors"), support.random_model(5)
    support.assert_same_model(qj.load(folder), model)
    qj.save(other, folder)
    support.assert_same_model(qj.load(folder), other)
    assert folder.is_dir()


def test_a_link_to_a_file_of_any_name_is_followed(model, path):
    path.symlink_to(path.rename(path.with_name("blob")))
    qj.save(qj.load(path), path)
    support.assert_same_model(qj.load(path.with_name("blob")), model)


def test_other_tensors_are_neither_replaced_nor_loaded(model, cli, tmp_path):
    path = tmp_path / "vectors.safetensors"
    safetensors.numpy.save_file({"x": support.clustered(9)}, path, {"by": "qinco2-jax model"})
    before = path.read_bytes()
    for call in (lambda: qj.save(model, path), lambda: qj.load(path)):
        with pytest.raises(qj.InputError, match=r"is not a qinco2-jax model|not replaced"):
            call()
    assert path.read_bytes() == before and "kind: vectors" in cli("info", path).out


def test_no_cut_or_changed_byte_gives_another_model(model, path):
    whole = path.read_bytes()
    for at in range(0, len(whole), 97):
        for data in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(data)
            with pytest.raises(qj.InputError, match=r"damaged|not a qinco2-jax model"):
                qj.load(path)


def test_a_damaged_model_is_not_taken_for_vectors(model, cli, path):
    qj.save(support.random_model(has_network=False), path)  # which has just one matrix
    path.write_bytes(path.read_bytes()[:-1] + b"\x01")
    with pytest.raises(Damaged, match="checksum of the weights"):
        qj.load(path)
    assert "damaged" in cli.error("info", path)
    qj.save(model, path)
    assert fingerprint(model) in cli("info", path).out


def test_a_newer_version_is_refused(model, path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(manifest.VERSIONS, "model file", 7)
        qj.save(model, path)
    with pytest.raises(qj.InputError, match=r"version 7.*Upgrade"):
        qj.load(path)


def test_a_failed_save_leaves_the_earlier_model(model, path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(disk, "publish", full)
    with pytest.raises(OSError, match="No space"):
        qj.save(support.random_model(seed=1), path)
    support.assert_same_model(qj.load(path), model)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_in_a_bucket(scheme, model, cli, request):
    request.getfixturevalue(scheme)
    url = f"{scheme}://bucket/model.safetensors"
    for version in (support.random_model(seed=1), model):
        qj.save(version, url)
    support.assert_same_model(qj.load(url), model)
    assert "kind: model" in cli("info", url).out


def test_the_released_file_opens():
    model, expected = qj.load(RELEASED / "model.safetensors"), np.load(RELEASED / "model.npz")
    assert fingerprint(model) == expected["fingerprint"] and model.metric == "ip"
    np.testing.assert_allclose(qj.decode(model, expected["codes"]), expected["decoded"], atol=1e-5)


@pytest.mark.parametrize("name", ["model.safetensors", "sift.safetensors"])
def test_a_model_hubs_folder_loads(model, path, name):
    path.rename(path.with_name(name))
    path.with_name("README.md").write_text("# A model")
    support.assert_same_model(qj.load(path.parent), model)


def test_a_folder_that_lost_its_empty_files_loads(model, model_path, tmp_path):
    folder = shutil.copytree(model_path, tmp_path / "copy")
    empty = [file for file in folder.rglob("*") if file.is_file() and not file.stat().st_size]
    assert empty
    for file in empty:
        file.unlink()
    support.assert_same_model(qj.load(folder), model)


def test_a_git_lfs_pointer_is_named(model_path, path, tmp_path):
    folder = shutil.copytree(model_path, tmp_path / "copy")
    for file, opener, opened in [
        (next(folder.glob("arrays-*/d/*")), qj.load, folder),
        (folder / "model.json", qj.load, folder),
        (path, qj.load, path),
        (path, qj.load, path.parent),
        (tmp_path / "a.pt", qj.load, tmp_path / "a.pt"),
        (tmp_path / "a.index", qj.Index.load, tmp_path / "a.index"),
    ]:
        file.write_text(f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\n")
        with pytest.raises(qj.InputError, match=f"{file.name} is a Git LFS pointer.*git lfs pull"):
            opener(opened)


def test_a_folder_that_is_saved_while_it_loads_gives_the_new_model(model, tmp_path, monkeypatch):
    qj.save(support.random_model(seed=1), folder := tmp_path / "model")
    read_tree = trees.read_tree

    def after_a_save(arrays):
        monkeypatch.setattr(trees, "read_tree", read_tree)
        qj.save(model, folder)
        return read_tree(arrays)

    monkeypatch.setattr(trees, "read_tree", after_a_save)
    support.assert_same_model(qj.load(folder), model)
