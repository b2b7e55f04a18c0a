"""What was stored with a network of one's own notices an edit of that network.

An edit makes JAX forget all its programs. So these run in a child, and other tests keep theirs.
"""

import pickle

import flax.linen as nn
import jax.numpy as jnp
import pytest

import qinco2_jax as qj
from qinco2_jax.codec import registry
from tests import support
from tests.forked import Forked


def define(activation=nn.gelu, layers=2, dtype=None):
    @qj.register_network("edited")
    class Edited(nn.Module):
        config: qj.ModelConfig

        @nn.compact
        def __call__(self, codeword, context):
            x = codeword + context
            for _ in range(layers):
                x = activation(nn.Dense(support.DIM, dtype=dtype)(x))
            return nn.Dense(support.DIM, kernel_init=nn.initializers.zeros, name="last")(x)


def test_an_edited_network_is_refused_by_name(tmp_path, faiss):
    support.finish(Forked(edit_a_network, tmp_path))


def edit_a_network(tmp_path):
    define()
    config, x, run = support.tiny_config(network="edited"), support.clustered(400), tmp_path / "run"
    model = qj.train(x, config, qj.TrainConfig(max_samples=0), run, progress=False)
    qj.save(model, tmp_path / "m.safetensors")
    qj.Index.from_model(model, x, num_lists=2).save(tmp_path / "a.index")
    pickled, files = pickle.dumps(model), [run / "run.json", run / "best/model.json"]
    before = [file.read_bytes() for file in files]
    calls = [
        lambda: qj.load(run),
        lambda: qj.load(tmp_path / "m.safetensors"),
        lambda: qj.Index.load(tmp_path / "a.index"),
        lambda: pickle.loads(pickled),
        lambda: qj.train(x, config, qj.TrainConfig(max_samples=64), run, progress=False),
    ]
    for edit in ({"activation": nn.silu}, {"layers": 1}):
        define(**edit)
        for call in calls:
            with pytest.raises(qj.InputError, match="The network 'edited' was edited"):
                call()
    assert [file.read_bytes() for file in files] == before
    define(dtype=jnp.bfloat16)  # it differs only by rounding, as on another machine
    for call in calls[:-1]:
        call()


class OneLayer(nn.Module):
    config: qj.ModelConfig

    @nn.compact
    def __call__(self, codeword, context):
        return nn.Dense(support.DIM)(codeword + context)


@pytest.mark.parametrize("name", ["run", "model.safetensors", "a.index"])
def test_an_older_file_notices_a_layer_that_was_taken_out(name):
    support.finish(Forked(load_without_its_gate, name))


def load_without_its_gate(name):
    registry._NETWORKS["gated"] = OneLayer
    load = qj.Index.load if name == "a.index" else qj.load
    with pytest.raises(qj.InputError, match=r"'gated' was edited.*is now none"):
        load(support.ROOT / "tests/storage/released/v6" / name)
