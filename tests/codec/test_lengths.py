"""A number of steps for each vector, the reconstruction after every step, and packed codes."""

import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qinco2_jax as qj
from tests import support

X = support.clustered(60).reshape(4, 15, -1)
STEPS = np.random.default_rng(0).integers(1, 5, size=(4, 15))
SEARCH = {"beam_size": 4, "budget": 8, "precision": "float32"}
KINDS = [{}, {"num_lists": 5, "network_steps": 2}]


@functools.cache
def compiled_loss(**static):
    return jax.jit(functools.partial(qj.loss, **static))


def loss(model, x, **options):
    """As one program, where a call outside `jit` compiles a hundred small ones."""
    traced = {name: options.pop(name) for name in [*options] if np.ndim(options[name])}
    return jax.device_get(compiled_loss(**options)(model, x, **traced))


@pytest.mark.parametrize("overrides", KINDS)
@pytest.mark.parametrize("chip", ["cpu", "tpu"], indirect=True)
def test_each_code_is_the_best_for_its_own_length_and_ends_in_zeros(overrides, chip):
    model = support.random_model(num_steps=4, **overrides)
    codes = np.asarray(jax.jit(functools.partial(qj.encode, **SEARCH))(model, X, num_steps=STEPS))
    decoded = np.asarray(jax.jit(qj.decode)(model, codes, num_steps=STEPS))
    assert codes.shape[-1] == model.config.code_width
    for steps in range(1, 5):
        short, own = np.asarray(qj.encode(model, X, num_steps=steps, **SEARCH)), steps == STEPS
        np.testing.assert_array_equal(codes[own][:, : short.shape[-1]], short[own])
        assert not codes[own][:, short.shape[-1] :].any()
        np.testing.assert_allclose(
            decoded[own], np.asarray(qj.decode(model, short))[own], atol=1e-5
        )


@pytest.mark.parametrize("overrides", KINDS)
def test_every_step_gives_the_decodings_of_all_prefixes(overrides):
    model = support.random_model(num_steps=4, **overrides)
    codes = np.asarray(qj.encode(model, X, num_steps=4, **SEARCH))
    prefixes = [qj.decode(model, codes[..., : n + 1]) for n in range(codes.shape[-1])]
    expected = np.stack(prefixes, axis=2)
    np.testing.assert_allclose(qj.decode(model, codes, every_step=True), expected, atol=1e-5)
    last = STEPS[..., None] - 1 + bool(model.config.num_lists)
    held = np.take_along_axis(expected, np.minimum(np.arange(len(prefixes)), last)[..., None], 2)
    found = qj.decode(model, codes, num_steps=STEPS, every_step=True)
    np.testing.assert_allclose(found, held, atol=1e-5)
    np.testing.assert_allclose(qj.decode(model, codes, num_steps=2), prefixes[-3], atol=1e-5)


def test_lengths_broadcast_and_can_be_mapped(model):
    steps = np.array([[1], [3], [2], [3]])
    codes = np.asarray(qj.encode(model, X, num_steps=steps, **SEARCH))
    assert (codes[0, :, 1:] == 0).all() and codes[1, :, 2].any()
    each = jax.vmap(lambda n: qj.encode(model, X, num_steps=n, **SEARCH))(jnp.arange(1, 4))
    np.testing.assert_array_equal(codes, np.asarray(each)[steps[:, 0] - 1, np.arange(4)])


def test_the_loss_counts_each_vector_in_its_own_steps_alone(model):
    x, steps = X.reshape(60, -1), np.repeat([1, 3], 30)
    value, stats = loss(model, x, num_steps=steps, **SEARCH)
    halves = [loss(model, x[steps == n], num_steps=n, **SEARCH) for n in (1, 3)]
    assert value == pytest.approx(np.mean([half[0] for half in halves]), rel=1e-5)
    assert stats.mse == pytest.approx(np.mean([half[1].mse for half in halves]), rel=1e-5)
    assert stats.counts.sum(axis=1).tolist() == [60, 30, 30]


@pytest.mark.parametrize("num_lists", [0, 4])
def test_the_loss_takes_lengths_that_reach_into_the_product_codes(num_lists):
    model, x = support.random_model(num_steps=4, network_steps=2, num_lists=num_lists), X[0, :4]
    expected, steps = loss(model, x, num_steps=np.array([1, 2, 2, 2]))[0], np.array([1, 2, 3, 4])
    assert loss(model, x, num_steps=steps)[0] == pytest.approx(expected)
    assert jax.jit(lambda x: qj.loss(model, x, num_steps=steps)[0])(x) == pytest.approx(expected)
    assert loss(model, x, num_steps=3)[0] == pytest.approx(loss(model, x)[0])
    assert np.isnan(loss(model, x, num_steps=jnp.array([1, 2, 3, 5]))[0])


def test_unused_columns_may_hold_anything_and_a_wrong_length_shows(model):
    codes = np.array([[1, -1, -1], [1, 2, 99]])
    for steps in (np.array([1, 2]), jnp.array([1, 2])):
        assert np.isfinite(qj.decode(model, codes, num_steps=steps)).all()
    assert np.isnan(qj.decode(model, codes % 16, num_steps=jnp.array([0, 4]))).all()
    assert np.isnan(loss(model, X[0, :2], num_steps=np.array([1, 4]), mask=np.array([1, 1]))[0])
    assert np.isfinite(loss(model, X[0, :2], num_steps=np.array([1, 0]), mask=np.array([1, 0]))[0])


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (np.array([1, 2, 3, 3]), r"shape \(4,\), which does not broadcast"),
        (np.full((4, 1), 4), "at most 3, not 4"),
        (np.zeros(15, int), "at least 1, not 0"),
        (np.ones(15), "integer"),
        (1.5, "integer"),
        (True, "integer"),
    ],
)
def test_wrong_lengths_are_named(model, steps, words):
    for function, rows in ((qj.encode, X), (qj.loss, X), (qj.decode, np.zeros((4, 15, 3), int))):
        with pytest.raises(qj.InputError, match=words):
            function(model, rows, num_steps=steps)


@pytest.mark.parametrize(
    ("overrides", "size"),
    [
        ({"num_steps": 16, "codebook_size": 1024}, 20),
        ({"num_steps": 3, "codebook_size": 2}, 1),
        ({"num_steps": 2, "codebook_size": 2**16}, 4),
        ({"num_steps": 5, "codebook_size": 100, "num_lists": 3000}, 6),
    ],
)
def test_packed_codes_are_faisss_strings_of_bits(overrides, size, faiss):
    config = support.tiny_config(**overrides)
    model, sizes = qj.Model(config, None, None, {}), np.array(config.codebook_sizes)
    codes = np.vstack([sizes - 1, np.random.default_rng(0).integers(sizes, size=(9, len(sizes)))])
    packed = qj.pack_codes(model, codes)
    assert (packed.shape, packed.dtype) == ((10, size), np.uint8)
    bits = np.ceil(np.log2(sizes)).astype(np.int32)
    np.testing.assert_array_equal(packed, faiss.pack_bitstrings(codes.astype(np.int32), bits))
    there_and_back = jax.jit(lambda c: qj.unpack_codes(model, qj.pack_codes(model, c)))
    for found in (qj.unpack_codes(model, packed), there_and_back(codes.reshape(2, 5, -1))):
        assert found.dtype == config.code_dtype
        np.testing.assert_array_equal(found.reshape(10, -1), codes)


def test_shorter_packed_codes_need_their_length_and_wrong_codes_are_refused(model):
    packed = qj.pack_codes(model, np.array([[3, 15]]))
    assert qj.unpack_codes(model, packed, num_steps=2).tolist() == [[3, 15]]
    with pytest.raises(qj.InputError, match="give num_steps"):
        qj.unpack_codes(model, packed)
    with pytest.raises(qj.InputError, match="code 16"):
        qj.pack_codes(model, np.array([[3, 16]]))


def test_many_codes_are_packed_in_little_memory():
    model = qj.Model(support.tiny_config(num_steps=16, codebook_size=1024), None, None, {})
    codes = np.random.default_rng(0).integers(1024, size=(100_000, 16), dtype=np.uint16)
    tracemalloc.start()
    unpacked = qj.unpack_codes(model, qj.pack_codes(model, codes))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(unpacked, codes)
    assert peak < 3 * codes.nbytes
