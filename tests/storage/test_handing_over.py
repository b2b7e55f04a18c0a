"""A model for programs that have no JAX: the official format, and the manual's two functions."""

import ast
import dataclasses
import os
import re
import sys

import faiss
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from safetensors.numpy import load_file

import qinco2_jax as qj
from tests import support

QINCO1 = {"preselector_blocks": None, "outer_residual": False, "embed_dim": None}
OFFICIAL = [{}, {"embed_dim": 7, "num_blocks": 2}, {"num_lists": 5}, {"num_blocks": 0}, QINCO1]
ADDITIVE = [
    {"has_network": False},
    {"has_network": False, "num_steps": 1},
    {"has_network": False, "num_lists": 4, "num_steps": 5, "network_steps": 2},
]


@pytest.fixture
def torch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return pytest.importorskip("torch")


def from_the_manual(name):
    page = (support.ROOT / "docs/integrations.md").read_text()
    code = ast.parse("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)))
    [function] = [node for node in code.body if getattr(node, "name", None) == name]
    exec(ast.unparse(function), names := {"np": np, "faiss": faiss, "qj": qj})
    return names[name]


def random_codes(model):
    sizes = model.config.codebook_sizes
    return np.random.default_rng(0).integers(sizes, size=(16, len(sizes)))


@pytest.mark.parametrize("name", ["sift_S", "projected", "qinco1", "ivf"])
def test_an_official_checkpoint_comes_back_with_the_same_tensors(torch, cli, data_dir, name):
    source = data_dir / "official" / f"{name}.pt"
    cli("export", model=source, output="back.pt")
    theirs, ours = (torch.load(path, weights_only=True) for path in (source, "back.pt"))
    assert ours.keys() == theirs.keys()
    assert ours["data_dim"] == theirs["data_dim"]
    search = {"A": 16, "B": 32} if theirs["parameters"]["A"] else {"A": 0, "B": 1}
    assert ours["parameters"] == theirs["parameters"] | search
    assert ours["model"].keys() == theirs["model"].keys()
    for key, tensor in theirs["model"].items():
        assert (ours["model"][key].shape, ours["model"][key].dtype) == (tensor.shape, tensor.dtype)
        assert ours["model"][key].is_contiguous()
        assert "xtarget" in key or torch.equal(ours["model"][key], tensor)


@pytest.mark.parametrize("overrides", OFFICIAL, ids=str)
def test_a_model_survives_the_official_format(torch, overrides):
    qj.save(support.random_model(seed=1), "m.pt")
    qj.save(model := support.random_model(**overrides), "m.pt")
    support.assert_same_model(qj.load("m.pt"), model)


@pytest.mark.parametrize(
    ("overrides", "metric", "message"),
    [
        ({"has_network": False}, None, "an additive model"),
        ({"network_steps": 2}, None, "product codes"),
        ({"preselector_blocks": 1}, None, "preselector_blocks"),
        ({"outer_residual": False}, None, "outer_residual"),
        ({}, "cosine", "cosine"),
    ],
)
def test_what_the_format_cannot_hold_is_named(tmp_path, overrides, metric, message):
    model = dataclasses.replace(support.random_model(**overrides), metric=metric)
    with pytest.raises(qj.InputError, match=f"cannot hold .*{message}"):
        qj.save(model, tmp_path / "m.pt")
    assert not os.listdir(tmp_path)


def test_no_other_torch_file_is_replaced(torch, model):
    qj.save(model, "m.pt")
    of_a_run = torch.load("m.pt", weights_only=True) | {"epoch": 3, "optimizer": {}}
    for content in (of_a_run, torch.ones(3, 4)):
        with open("other.pt", "w+b") as file:
            torch.save(content, file)
            before = file.tell()
        with pytest.raises(qj.InputError, match="not replaced"):
            qj.save(model, "other.pt")
        assert os.path.getsize("other.pt") == before


def test_without_torch_the_extra_is_named(cli, model_path, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert "pip install torch" in cli.error("export", model=model_path, output=tmp_path / "m.pt")


def test_a_flag_for_programs_is_not_ignored(cli, model_path, tmp_path):
    assert "--effort" in cli.error("export", model=model_path, output=tmp_path / "m.pt", effort=2)


@pytest.mark.parametrize("overrides", [*OFFICIAL, *ADDITIVE, {"network_steps": 2}], ids=str)
def test_the_manuals_decoder(tmp_path, overrides):
    qj.save(model := support.random_model(**overrides), tmp_path / "m.safetensors")
    weights, codes = load_file(tmp_path / "m.safetensors"), random_codes(model)
    decoded = from_the_manual("decode")(weights, codes, model.config.outer_residual)
    assert_allclose(decoded, qj.decode_dataset(model, codes), atol=1e-4)


@pytest.mark.parametrize("overrides", ADDITIVE, ids=str)
def test_the_manuals_faiss_index(overrides):
    codes = random_codes(model := support.random_model(**overrides))
    index = faiss.deserialize_index(
        faiss.serialize_index(from_the_manual("to_faiss")(model, codes))
    )
    decoded, queries = qj.decode_dataset(model, codes), support.clustered(5)
    assert_allclose(index.reconstruct_n(), decoded, atol=1e-4)
    distances, rows = index.search(queries, 3)
    squares = np.square(queries[:, None] - decoded).sum(axis=2)
    assert_allclose(distances, np.sort(squares)[:, :3], rtol=1e-4)
    assert_array_equal(codes[rows[:, 0]], codes[squares.argmin(axis=1)])


def test_export_refuses_the_name_of_a_format_that_it_does_not_write(cli, model_path, tmp_path):
    assert "writes no .onnx" in cli.error("export", model=model_path, output=tmp_path / "m.onnx")
