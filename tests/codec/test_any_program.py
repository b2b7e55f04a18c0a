"""The quantizer inside other people's JAX programs."""

import contextlib
import dataclasses
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from flax.core import freeze
from flax.training.train_state import TrainState

import qinco2_jax as qj
from qinco2_jax.codec import tiling
from tests import support

X, KEY = support.clustered(300), jax.random.key(0)
STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_transfer_guard": "disallow",
}


@contextlib.contextmanager
def strictly():
    """For the whole process, so that the package's other threads have the modes too."""
    before = {name: jax.config.values[name] for name in STRICT}
    try:
        for name, value in STRICT.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("chip", ["cpu", "gpu"], indirect=True)
def test_transformed_calls_work_in_the_strict_modes(chip):
    model = support.random_model(num_lists=5, num_steps=4, network_steps=2)
    x, steps = jnp.asarray(X[:6].reshape(2, 3, -1)), jnp.array([1, 3, 4])

    def everything(model, x, steps):
        codes = jax.vmap(lambda some: qj.encode(model, some, num_steps=steps, effort=0.1))(x)
        decoded = qj.decode(model, qj.unpack_codes(model, qj.pack_codes(model, codes)))
        gradients = jax.grad(qj.loss, has_aux=True)(model, x)[0]
        return decoded, gradients, qj.DeviceIndex.build(model, codes[0]).search(x, 2)

    with strictly():
        found = jax.jit(everything)(model, x, steps)
    expected = jax.jit(everything)(model, x, steps)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_the_layer_trains_in_the_strict_modes():
    layer, x = qj.Quantizer(support.tiny_config()), jnp.asarray(X)

    @jax.jit
    def gradients(key, x):
        variables = layer.init(key, x)

        def loss(params):
            given = {"train": True, "rngs": {"quantizer": key}, "mutable": ["quantizer"]}
            return layer.apply(variables | {"params": params}, x, **given)[0].loss

        return jax.grad(loss)(variables["params"])

    with strictly():
        found = gradients(KEY, x)
    assert 0 < jax.jit(optax.tree.norm)(found) < np.inf


def test_the_hosts_calls_work_in_the_strict_modes(tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "_CPU_FLOATS", 100_000)  # several batches, and so other threads
    config = support.tiny_config(num_steps=4, network_steps=3)
    with strictly():
        start = qj.init(KEY, support.tiny_config(), X)
        qj.train(X, config, qj.TrainConfig(max_samples=600), tmp_path / "run", progress=False)
        qj.save(qj.load(tmp_path / "run"), tmp_path / "model")
        errors = [support.mse(model, X) for model in (qj.load(tmp_path / "model"), start)]
    assert errors[0] < errors[1]


def test_an_index_builds_and_searches_in_the_strict_modes(model, faiss):
    with strictly():
        fast = qj.Index.build(X, prefer="speed", progress=False)
        decoded = qj.Index.from_model(model, X, ranking="decoded", progress=False)
        decoded.add(X, progress=False)
        found = [index.search(X[:5])[1] for index in (fast, decoded)]
    for ids, index in zip(found, (fast, decoded), strict=True):
        np.testing.assert_array_equal(ids, index.search(X[:5])[1])


def test_a_donated_step_deletes_no_array_of_a_model(model):
    layer = qj.Quantizer(model.config)
    given = jax.tree.map(jnp.array, model)
    variables = layer.from_model(given)
    kept = layer.to_model(variables)
    jax.jit(lambda tree: jax.tree.map(jnp.negative, tree), donate_argnums=0)(variables)
    assert variables["quantizer"]["mean"].is_deleted()
    for each in (given, kept):
        support.assert_same_model(each, model)


def test_the_manuals_loop_gives_weight_decay_nothing_fixed():
    text = (support.ROOT / "docs/jax.md").read_text()
    names = {"jax": jax, "optax": optax, "qj": qj, "adam": optax.adamw(0.1, weight_decay=1)}
    exec(re.search(r"@jax.jit\ndef step\(model, moments.*?\n\n", text, re.S)[0], names)
    model = support.random_model(num_lists=5, num_steps=4, network_steps=2)
    after = names["step"](model, names["adam"].init(model.trainable), X)[0]
    is_same = jax.tree.map(np.array_equal, after, model)
    assert is_same.mean and is_same.scale and is_same.params["first_codebook"]
    assert all(is_same.params["product"].values())
    assert not any(jax.tree.leaves(is_same.params["steps"]))


def test_flax_serialises_a_model_and_trains_it_in_a_train_state(model):
    other = support.random_model(seed=1)
    support.assert_same_model(serialization.from_bytes(other, serialization.to_bytes(model)), model)
    state = TrainState.create(apply_fn=qj.decode, params=model, tx=optax.sgd(1.0))
    state = serialization.from_bytes(
        state, serialization.to_bytes(state.apply_gradients(grads=model))
    )
    assert state.step == 1 and not any(leaf.any() for leaf in jax.tree.leaves(state.params))


def test_a_model_whose_weights_flax_has_frozen_decodes(model):
    frozen, codes = dataclasses.replace(model, params=freeze(model.params)), np.eye(3, dtype=int)
    np.testing.assert_array_equal(qj.decode(frozen, codes), qj.decode(model, codes))


@pytest.mark.parametrize(
    "call",
    [
        lambda model, _: qj.encode(model, X),
        lambda model, _: qj.decode_dataset(model, np.zeros((2, 3), int)),
        lambda model, _: qj.loss(model, X),
        lambda model, _: qj.DeviceIndex.build(model, np.zeros((2, 3), int)),
        qj.save,
    ],
)
def test_a_stack_of_models_is_named(model, call, tmp_path):
    with pytest.raises(qj.InputError, match=r"extra leading axes \(2,\)"):
        call(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model), tmp_path / "model")


def test_programs_export_with_a_symbolic_number_of_rows(chip, monkeypatch):
    monkeypatch.setattr(tiling, "tile_floats", lambda: 2000)
    model, (rows,) = support.random_model(network_steps=2), jax.export.symbolic_shape("rows")

    def there_and_back(x):
        return qj.decode(model, qj.encode(model, x, effort=0.1, precision="float32"))

    program = jax.export.export(jax.jit(there_and_back))(jax.ShapeDtypeStruct((rows, 12), "f4"))
    expected = there_and_back(X[:101])
    for count in (1, 101):
        np.testing.assert_allclose(program.call(X[:count]), expected[:count], atol=1e-5)


def test_a_network_may_have_a_submodule_called_module():
    @qj.register_network("has_a_module")
    class Network(nn.Module):
        config: qj.ModelConfig

        @nn.compact
        def __call__(self, codeword, context):
            return nn.Dense(codeword.shape[-1], name="module")(context)

    model = support.random_model(network="has_a_module")
    assert set(model.params["steps"]["network"]) == {"module"}
    assert np.isfinite(qj.decode(model, np.zeros((2, 3), int))).all()
