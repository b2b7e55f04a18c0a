"""The .pt reader, on files that imitate `torch.save`."""

import collections
import io
import os
import pickle
import sys
import types
import zipfile

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qinco2_jax as qj
from tests import support

MODEL = jax.device_get(support.random_model(embed_dim=7, num_lists=5))


def state_dict(model):
    tensors = {"data_mean": model.mean, "data_std": model.scale}
    tensors["steps.0.ivf_centroids.weight"] = model.params["first_codebook"]
    for m in range(model.config.num_steps):
        step = jax.tree.map(lambda leaf, m=m: leaf[m], model.params["steps"])
        kernel = {name: layer["kernel"].T for name, layer in step["network"].items()}
        named = {
            "codebook.weight": step["codebook"],
            "substep.codebook.weight": step["preselector_codebook"],
            "in_proj.weight": kernel["project_in"],
            "out_proj.weight": kernel["project_out"],
            "concat.mlp.weight": np.hstack([kernel["from_codeword"], kernel["from_context"]]),
            "concat.mlp.bias": step["network"]["from_codeword"]["bias"],
            "residual_blocks.0.up_proj.weight": kernel["up_0"],
            "residual_blocks.0.down_proj.weight": kernel["down_0"],
        }
        tensors |= {f"steps.{m + 1}.{name}": value for name, value in named.items()}
    return collections.OrderedDict({f"module.{name}": value for name, value in tensors.items()})


def archive_members(root):
    """Tensors are stored column by column, after an offset, and tagged with a GPU."""
    torch, utils, members = types.ModuleType("torch"), types.ModuleType("torch._utils"), {}
    torch.FloatStorage = type("FloatStorage", (), {"__module__": "torch"})
    utils._rebuild_tensor_v2 = type("_rebuild_tensor_v2", (), {"__module__": "torch._utils"})

    class Pickler(pickle.Pickler):
        def reducer_override(self, value):
            if not isinstance(value, np.ndarray):
                return NotImplemented
            strides = tuple(np.cumprod([1, *value.shape])[:-1].tolist())
            storage = bytearray(8) + value.tobytes("F")
            return utils._rebuild_tensor_v2, (storage, 2, value.shape, strides, False, {})

        def persistent_id(self, value):
            if not isinstance(value, bytearray):
                return None
            key = str(len(members))
            members[f"data/{key}"] = bytes(value)
            return "storage", torch.FloatStorage, key, "cuda:0", len(value) // 4

    file = io.BytesIO()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "torch", torch)
        patch.setitem(sys.modules, "torch._utils", utils)
        Pickler(file, protocol=2).dump(root)
    return {"data.pkl": file.getvalue(), "byteorder": b"little"} | members


def write(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(f"any name/{name}", content)
    return path


PARAMETERS = {"K": 16, "M": 3, "L": 1, "de": 7, "dh": 16, "ivf_in_use": True, "ivf_K": 5}
MEMBERS = archive_members({"model": state_dict(MODEL), "parameters": PARAMETERS, "data_dim": 12})


def test_a_checkpoint_converts_exactly(tmp_path):
    support.assert_same_model(qj.load(write(tmp_path / "a.pt", MEMBERS)), MODEL)


def test_no_other_class_is_ever_called(cli, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path = write(tmp_path / "a.pt", archive_members({"logger": Payload()}))
    assert "mkdir" in cli.error("info", path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("root", "message"),
    [
        ({"model": state_dict(MODEL), "parameters": PARAMETERS | {"dh": 17}}, "has shape"),
        ({"model": state_dict(MODEL), "parameters": PARAMETERS | {"M": 4}}, "steps.4"),
        ({"model": state_dict(MODEL), "parameters": PARAMETERS | {"K": 10**12}}, "at most"),
        ({"weights": 1}, "not a QINCo checkpoint"),
        ([1], "not a whole QINCo checkpoint"),
    ],
)
def test_other_contents_are_refused(tmp_path, root, message):
    with pytest.raises(qj.InputError, match=message):
        qj.load(write(tmp_path / "a.pt", archive_members(root)))


@pytest.mark.parametrize(
    "program", [b"\x80\x04\x8e" + (2**42).to_bytes(8, "little"), b"Nr\xff\xff\xff\x7f."]
)
def test_a_pickle_that_claims_much_memory_is_refused(tmp_path, program):
    with pytest.raises(qj.InputError, match="damaged"):
        qj.load(write(tmp_path / "a.pt", {"data.pkl": program}))


@settings(max_examples=200)
@given(data=st.data(), in_pickle=st.booleans(), is_cut=st.booleans())
def test_damaged_bytes_are_read_or_refused(tmp_path_factory, data, in_pickle, is_cut):
    def damage(content):
        place = data.draw(st.integers(0, len(content) - 1))
        return content[:place] + (
            b"" if is_cut else data.draw(st.binary(min_size=1, max_size=1)) + content[place + 1 :]
        )

    path = tmp_path_factory.getbasetemp() / "damaged.pt"
    if in_pickle:
        write(path, MEMBERS | {"data.pkl": damage(MEMBERS["data.pkl"])})
    else:
        path.write_bytes(damage(write(path, MEMBERS).read_bytes()))
    try:
        model = qj.load(path)
    except qj.InputError as error:
        assert "damaged.pt" in str(error)
    else:
        assert not is_cut
        if not in_pickle:  # the zip's checksums cover every byte that matters
            support.assert_same_model(model, MODEL)
