"""`init`, `loss` and `Quantizer`: training inside the caller's own program."""

import dataclasses
import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization

import qinco2_jax as qj
from tests import support
from tests.forked import Forked

X = support.clustered(2048)
KEY = jax.random.key(0)
CONFIG = support.tiny_config()
LAYER = qj.Quantizer(CONFIG)


@pytest.fixture(scope="module")
def variables():
    return LAYER.init(KEY, X)


@jax.jit
def update(params, state, moments, z, key):
    def loss(params):
        out, new = LAYER.apply(
            {"params": params, **state}, z, True, rngs={"quantizer": key}, mutable=["quantizer"]
        )
        return out.loss, new

    gradients, state = jax.grad(loss, has_aux=True)(params)
    changes, moments = optax.adam(1e-3).update(gradients, moments)
    return optax.apply_updates(params, changes), state, moments


def begun(variables):
    """Committed to a device, as what Orbax restores is, so that one `update` serves all."""
    params, state = variables["params"], {"quantizer": variables["quantizer"]}
    return jax.device_put((params, state, optax.adam(1e-3).init(params)), jax.devices()[0])


def trained(variables, x, updates):
    (params, state, moments), rng = begun(variables), np.random.default_rng(0)
    for key in jax.random.split(KEY, updates):
        params, state, moments = update(params, state, moments, rng.choice(x, 64), key)
    return jax.device_get({"params": params, **state})


def test_a_callers_own_loop_lowers_the_error():
    model = jax.jit(qj.init, static_argnums=1)(KEY, CONFIG, X.reshape(4, -1, support.DIM))
    optimizer, before = optax.adam(3e-3), model

    @jax.jit
    def step(model, moments, x):
        gradients = jax.grad(lambda m: qj.loss(m, x)[0])(model)
        changes, moments = optimizer.update(gradients, moments)
        return optax.apply_updates(model, changes), moments

    moments = optimizer.init(model)
    for number in range(200):
        model, moments = step(model, moments, X[number % 16 :: 16])
    assert support.mse(model, X) < 0.85 * support.mse(before, X)
    np.testing.assert_array_equal(model.mean, before.mean)
    assert model.scale == before.scale


def test_the_statistics_are_those_of_encode_and_leave_out_padding(model):
    x, mask = jnp.asarray(X[:12].reshape(3, 4, -1)), np.arange(12).reshape(3, 4) < 9
    loss = jax.jit(functools.partial(qj.loss, effort=1))
    value, stats = loss(model, np.where(mask[..., None], x, np.nan), mask=mask)
    codes = np.asarray(qj.encode(model, x))[mask]
    np.testing.assert_array_equal(stats.codes[mask], codes)
    np.testing.assert_allclose(stats.decoded[mask], qj.decode(model, codes), atol=1e-5)
    assert float(stats.mse) == pytest.approx(support.mse(model, X[:9]), rel=1e-4)
    np.testing.assert_allclose(value, loss(model, X[:9])[0], rtol=1e-5)
    np.testing.assert_array_equal(stats.counts[2], np.bincount(codes[:, 2], minlength=16))


def test_lists_and_product_codes_get_no_gradient():
    model = support.random_model(num_lists=4, num_steps=4, network_steps=2)
    gradients = jax.jit(jax.grad(lambda m: qj.loss(m, X[:32])[0]))(model).params
    assert not any(
        g.any() for g in jax.tree.leaves([gradients["product"], gradients["first_codebook"]])
    )
    assert all(g.any() for g in jax.tree.leaves(gradients["steps"]))


def test_the_layer_codes_as_its_model_does(variables, tmp_path):
    variables = trained(variables, X, 3)
    z, model = X[:24].reshape(2, 3, 4, -1), LAYER.to_model(variables)
    out = LAYER.apply(variables, z)
    np.testing.assert_array_equal(out.codes, qj.encode(model, z))
    np.testing.assert_allclose(out.quantized, qj.decode(model, out.codes), atol=1e-5)
    support.assert_same_model(LAYER.to_model(LAYER.from_model(model)), model)
    restored = serialization.from_bytes(variables, serialization.to_bytes(variables))
    qj.save(LAYER.to_model(restored), tmp_path / "model.safetensors")
    support.assert_same_model(qj.load(tmp_path / "model.safetensors"), model, atol=1e-6)


def test_training_goes_on_alike_from_an_orbax_checkpoint(variables, tmp_path):
    variables = trained(variables, X, 2)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "layer", variables)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "layer", variables)
    support.assert_same_model(*(LAYER.to_model(trained(v, X, 2)) for v in (variables, restored)))


def test_the_gradient_goes_straight_through_and_the_loss_pulls_the_input(variables):
    z = jnp.asarray(X[:8])
    out, pull_back = jax.vjp(jax.jit(lambda z: LAYER.apply(variables, z)[::2]), z)
    np.testing.assert_allclose(pull_back((z, 0.0))[0], z)
    expected = 2 * LAYER.commitment * (z - out[0]) / z.size
    np.testing.assert_allclose(pull_back((0 * z, 1.0))[0], expected, atol=1e-7)


@pytest.mark.parametrize("start", [np.ones_like(X), 0.01 * X - 3])
def test_unused_codewords_come_back_after_a_bad_start(start, variables):
    model = LAYER.to_model(trained(LAYER.init(KEY, start), X, 400))
    assert [len(np.unique(column)) for column in qj.encode_dataset(model, X).T] == [16] * 3
    assert support.mse(model, X) < 1.1 * support.mse(LAYER.to_model(variables), X)


def test_a_batch_with_a_nan_leaves_the_state_alone(variables):
    z = X[:64].copy()
    z[3, 3] = np.nan
    params, state, moments = begun(variables)
    new = update(params, state, moments, z, KEY)[1]
    assert jax.tree.all(jax.tree.map(np.array_equal, new, state))


def test_it_is_a_part_of_another_module_in_bfloat16():
    network = nn.Sequential(
        [nn.Dense(4, dtype=jnp.bfloat16), qj.Quantizer(support.tiny_config(num_steps=1))]
    )
    variables = jax.jit(network.init)(KEY, X[:1])
    assert jax.eval_shape(network.apply, variables, X).quantized.dtype == jnp.bfloat16
    own = {name: variables[name]["layers_1"] for name in variables}
    assert network.layers[1].to_model(own).dim == 4
    with pytest.raises(qj.InputError, match="own part of the collections"):
        network.layers[1].to_model(variables)


class Codec(nn.Module):
    def setup(self):
        self.quantizer = qj.Quantizer(CONFIG)

    def __call__(self, z, steps):
        out = self.quantizer(z, num_steps=steps)
        return out.quantized, self.quantizer.decode(out.codes, steps)

    def functions(self, model, z):
        return qj.decode(model, qj.encode(model, z)), qj.loss(model, z, effort=1)[1].decoded


def test_everything_works_in_a_module_that_has_setup(variables):
    own, z = {name: {"quantizer": part} for name, part in variables.items()}, X[:6]
    quantized, decoded = jax.jit(Codec().apply)(own, z, np.arange(6) % 3 + 1)
    np.testing.assert_allclose(quantized, decoded, atol=1e-5)
    whole, again = Codec().apply(own, LAYER.to_model(variables), z, method="functions")
    np.testing.assert_allclose(whole, again, atol=1e-5)
    assert np.isclose(whole, decoded, atol=1e-4).all(axis=1).tolist() == [False, False, True] * 2


def test_it_records_what_to_log(variables):
    z, mask = X[:200], np.arange(200) < 40
    layer = LAYER.clone(axis_name="devices")  # an evaluation may run outside that axis
    apply = jax.jit(functools.partial(layer.apply, mutable=["intermediates"]))
    out, state = apply(variables, z, mask=mask)
    found = {name: value for name, (value,) in state["intermediates"].items()}
    shares = np.array([np.bincount(column, minlength=16) for column in out.codes[mask].T]) / 40
    assert found["mse"] == pytest.approx(np.square(out.quantized - z)[mask].sum() / 40, rel=1e-4)
    assert found["commitment"] == pytest.approx(found["mse"] / support.DIM)
    np.testing.assert_allclose(found["perplexity"], 1 / np.prod(shares**shares, axis=1), rtol=1e-4)
    np.testing.assert_allclose(found["usage"], (shares > 0).mean(axis=1))


@pytest.mark.parametrize("steps", [2, np.full(256, 2)])
def test_steps_that_no_vector_reaches_stay_as_they_are(variables, steps):
    arguments = {"rngs": {"quantizer": KEY}, "mutable": ["quantizer"]}
    state = jax.jit(lambda z: LAYER.apply(variables, z, True, None, steps, **arguments))(X[:256])[1]
    assert (state["quantizer"]["usage"] == 1).all(axis=1).tolist() == [False, False, True]


def test_an_empty_batch_and_an_open_effort(variables, model):
    arguments = {"rngs": {"quantizer": KEY}, "mutable": ["quantizer"]}
    out, state = jax.jit(lambda z: LAYER.apply(variables, z, True, **arguments))(X[:0])
    assert (out.codes.shape, out.loss) == ((0, 3), 0)
    assert jax.tree.all(jax.tree.map(np.array_equal, state["quantizer"], variables["quantizer"]))
    assert qj.loss(model, X[:9], effort=None)[0] == qj.loss(model, X[:9])[0]


def test_variables_that_version_1_saved_load_and_train(variables):
    folder = support.ROOT / "tests/storage/released/v5"
    restored = serialization.from_bytes(variables, (folder / "layer.msgpack").read_bytes())
    expected = np.load(folder / "layer.npz")
    decoded = LAYER.apply(restored, expected["codes"], method="decode")
    np.testing.assert_allclose(decoded, expected["decoded"], atol=1e-4)
    before, after = (LAYER.to_model(v) for v in (restored, trained(restored, X, 100)))
    assert support.mse(after, X) < 0.95 * support.mse(before, X)


def test_it_trains_from_nnx():
    layer = nnx.bridge.ToNNX(LAYER, rngs=nnx.Rngs(0)).lazy_init(X)
    optimizer = nnx.Optimizer(layer, optax.adam(1e-3), wrt=nnx.Param)

    @nnx.jit
    def step(layer, optimizer, z):
        gradients = nnx.grad(lambda m: m(z, train=True, mutable=["quantizer"]).loss)(layer)
        optimizer.update(layer, gradients)

    before = LAYER.to_model(layer)
    for number in range(40):
        step(layer, optimizer, X[number % 8 :: 8] + 1)
    after = LAYER.to_model(layer)
    np.testing.assert_allclose(after.mean, before.mean + 1, atol=0.3)
    assert after.params["steps"]["network"]["down_0"]["kernel"].any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda v: qj.Quantizer(support.tiny_config(num_lists=4)), "lists.*num_lists=4"),
        (lambda v: qj.Quantizer(support.tiny_config(network_steps=2)), "product codes"),
        (lambda v: qj.init(KEY, support.tiny_config(network_steps=2), X), "product codes"),
        (lambda v: qj.init(KEY, CONFIG, X[:0]), "at least 1"),
        (lambda v: qj.loss(LAYER.to_model(v), X, mask=np.ones(3)), r"mask has shape \(3,\)"),
        (lambda v: LAYER.apply(v, X, train=True), "mutable"),
        (lambda v: LAYER.apply(v, X[:, :5]), r"shape \(n, 12\) is needed"),
        (lambda v: LAYER.apply({"params": v["params"]}, X), "Keep both"),
        (lambda v: qj.Quantizer(support.tiny_config(num_steps=2)).to_model(v), "another config"),
        (lambda v: LAYER.from_model(support.random_model(num_steps=2)), "num_steps is 2, not 3"),
        (
            lambda v: LAYER.from_model(dataclasses.replace(LAYER.to_model(v), metric="cosine")),
            "metric is cosine",
        ),
    ],
)
def test_mistakes_are_named(variables, call, words):
    with pytest.raises(qj.InputError, match=words):
        call(variables)


def test_data_parallel_updates_equal_those_of_one_device():
    assert "agree" in support.finish(Forked(support.ROOT / "tests/training/meshes.py", devices=4))
