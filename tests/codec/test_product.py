"""Product codes after the network's steps."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.codec.model import network_only
from qinco2_jax.host.rows import as_rows
from qinco2_jax.training import completion, data
from tests import support
from tests.codec import oracle

X = support.clustered(600)
GREEDY = {"beam_size": 1, "num_candidates": 0}


@functools.cache
def long_model(num_steps=8, **overrides):
    network = support.random_model(**overrides)
    sizes = {"num_steps": num_steps, "network_steps": network.config.num_steps}
    config = support.tiny_config(**overrides | sizes)
    return completion.with_product(network, config, data.Split(as_rows(X), 0, [0], [0]), False)


def plain_codewords(model):
    """(groups, size, dim), in the data's units."""
    product = model.params["product"]
    return np.einsum("gkw,gwd->gkd", product["codebooks"], product["axes"]) * float(model.scale)


@pytest.mark.parametrize(("num_steps", "overrides"), [(4, {}), (8, {"num_lists": 5}), (300, {})])
def test_codes_are_the_networks_and_then_the_nearest_codewords(num_steps, overrides):
    model = long_model(num_steps, **overrides)
    network, split = network_only(model), model.config.network_width
    codes = np.asarray(qj.encode(model, X[:40], **GREEDY))
    assert codes.shape == (40, model.config.code_width) and codes.dtype == model.config.code_dtype
    assert_array_equal(codes[:, :split], oracle.encode(network, X[:40], **GREEDY))
    x_hat = np.array(oracle.decode(network, codes[:, :split]))
    for column, codewords in enumerate(plain_codewords(model), split):
        errors = np.square((X[:40] - x_hat)[:, None] - codewords).sum(axis=-1)
        assert_allclose(errors[range(40), codes[:, column]], errors.min(axis=1), atol=1e-4)
        x_hat += codewords[codes[:, column]]
        if column < 6:
            assert_allclose(qj.decode(model, codes[:, : column + 1]), x_hat, atol=1e-4)
    assert_allclose(qj.decode(model, codes), x_hat, atol=1e-4)


def test_the_finalist_is_chosen_by_the_whole_codes_error():
    model = long_model()
    encode = functools.partial(qj.encode_dataset, precision="float32")
    codes, first = encode(model, X), encode(model, X, num_steps=3)
    assert_array_equal(first, encode(network_only(model), X))
    left = X - qj.decode_dataset(model, first)
    for codewords in plain_codewords(model):
        left -= codewords[np.square(left[:, None] - codewords).sum(axis=-1).argmin(axis=1)]
    errors = np.square(X - qj.decode_dataset(model, codes)).sum(axis=1)
    assert (errors <= np.square(left).sum(axis=1) + 1e-4).all()
    assert errors.mean() < 0.9 * np.square(left).sum(axis=1).mean()
    assert (
        support.mse(model, X)
        < support.mse(model, X, num_steps=5)
        < support.mse(model, X, num_steps=3)
    )


def test_it_works_under_transformations_and_exported():
    model, x = long_model(), X[:8]
    codes, spec = qj.encode(model, x), jax.sharding.PartitionSpec
    assert_array_equal(jax.jit(jax.vmap(qj.encode, (None, 0)))(model, x), codes)
    mesh = jax.sharding.Mesh(jax.devices(), "rows")
    both = jax.shard_map(
        lambda m, x: qj.decode(m, qj.encode(m, x)),
        mesh=mesh,
        in_specs=(spec(), spec("rows")),
        out_specs=spec("rows"),
    )
    assert_allclose(jax.jit(both)(model, x), qj.decode(model, codes), atol=1e-5)
    encoder, decoder = qj.export(model, 8, platforms=["cpu", "cuda", "tpu"])
    assert_allclose(decoder.call(encoder.call(x)), qj.decode(model, codes), atol=1e-5)
    gradient = jax.grad(lambda m: qj.decode(m, codes).sum())(model)
    assert np.abs(gradient.params["product"]["codebooks"]).sum() > 0


def test_shards_of_a_saved_model_join(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qj.save(long_model(), "model")
    np.save("x.npy", X)
    for shard in range(2):
        cli("encode", model="model", input="x.npy", output="c.npy", shard=shard, num_shards=2)
    assert_array_equal(qj.open_codes("c.npy", long_model()), qj.encode_dataset(long_model(), X))


def test_more_network_steps_than_steps_are_refused():
    with pytest.raises(qj.InputError, match="network_steps must be at most 8"):
        qj.ModelConfig(network_steps=9)


def test_a_beam_gives_the_same_product_codes_with_64_bit_types():
    model = long_model()
    expected = qj.encode(model, X[:8], beam_size=4)
    with jax.enable_x64(True):
        assert_array_equal(qj.encode(model, X[:8], beam_size=4), expected)
        assert_array_equal(qj.encode(model, X[:8], beam_size=4, top_k=2)[:, 0], expected)
