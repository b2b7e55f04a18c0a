"""`encode` and `decode` as a caller sees them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.codec import coding, tiling
from qinco2_jax.codec.plan import EncodeOptions
from tests import support
from tests.codec import oracle

X = support.clustered(24)


@pytest.fixture(scope="module")
def codes(model):
    return np.asarray(qj.encode(model, X))


def test_any_leading_axes(model, codes):
    assert_array_equal(qj.encode(model, X.reshape(2, 3, 4, -1)), codes.reshape(2, 3, 4, -1))
    assert_array_equal(qj.encode(model, X[0]), codes[0])
    assert qj.decode(model, codes[0]).shape == (support.DIM,)
    assert qj.decode(model, qj.encode(model, X[:0])).shape == (0, support.DIM)


def test_inside_jit_vmap_and_scan(model, codes):
    assert_array_equal(jax.jit(qj.encode)(model, X), codes)
    assert_array_equal(jax.vmap(qj.encode, (None, 0))(model, X), codes)
    scanned = jax.lax.map(lambda x: qj.decode(model, qj.encode(model, x)), X)
    assert_allclose(scanned, qj.decode(model, codes), atol=1e-5)


def test_vmap_over_models(model, codes):
    other = support.random_model(seed=1)
    both = jax.vmap(qj.encode, (0, None))(jax.tree.map(lambda *x: np.stack(x), model, other), X)
    assert_array_equal(both, [codes, qj.encode(other, X)])


def test_the_optimising_compiler_gives_the_same_results():
    model = support.random_model(num_steps=5, network_steps=3, num_lists=20)
    codes = support.jit_as_users_do(qj.encode, precision="float32")(model, X)
    assert np.mean(codes == qj.encode(model, X, precision="float32")) > 0.99
    decoded = support.jit_as_users_do(qj.decode)(model, codes)
    np.testing.assert_allclose(decoded, qj.decode(model, codes), atol=1e-5)


def test_gradients_pass_through_decode_and_not_encode(model, codes):
    def gradient(decoded):
        return jax.jit(jax.grad(lambda m: jnp.square(decoded(m) - X).sum()))(model)

    ours = gradient(lambda m: qj.decode(m, qj.encode(m, X)))
    expected = gradient(lambda m: oracle.decode(m, codes))
    support.assert_same_model(ours, expected, atol=1e-2)
    assert np.abs(ours.params["steps"]["codebook"]).max() > 1


def test_shorter_codes(model, codes):
    short = qj.encode(model, X, num_steps=2, beam_size=4, num_candidates=4)
    cut = support.tiny_config(num_steps=2)
    prefix = qj.Model(cut, model.mean, model.scale, model.params)
    assert_array_equal(short, oracle.encode(prefix, X, beam_size=4, num_candidates=4))
    assert_allclose(qj.decode(model, codes[:, :2]), oracle.decode(model, codes[:, :2]), atol=1e-5)


@pytest.mark.parametrize("count", [7, 8, 9, 23])
def test_tiles_cover_every_row(count):
    assert_array_equal(
        tiling.map_tiles(lambda rows: 2 * rows, jnp.arange(count), 4), 2 * np.arange(count)
    )


@pytest.mark.parametrize("function", [qj.encode, jax.vmap(qj.encode, (None, 0))])
def test_working_memory_does_not_grow_with_the_rows(model, function):
    rows = jax.ShapeDtypeStruct((1_000_000, support.DIM), np.float32)
    with hardware.targeting(hardware.of_platform("cpu")):  # whose tiles are small
        memory = jax.jit(function).lower(model, rows).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 64e6  # untiled, it would be 10 GB


def test_datasets_of_any_size_compile_for_few_batch_sizes(model, monkeypatch, as_on_a_cpu):
    monkeypatch.setattr(tiling, "_CPU_FLOATS", 100_000)
    # So that some of the sizes below fit in one batch, and others do not.
    assert 1 < tiling.encode_tile(model.config, model.dim, EncodeOptions()) < 77
    x = support.clustered(5000)
    codes = qj.encode_dataset(model, x)
    shapes, encode = set(), coding.encode_unchecked
    monkeypatch.setattr(
        coding, "encode_unchecked", lambda m, x, *a: shapes.add(x.shape) or encode(m, x, *a)
    )
    for count in (0, 1, 2, 77, 3333):
        assert_array_equal(qj.encode_dataset(model, x[:count]), codes[:count])
    assert len(shapes) == 3  # a whole batch, 1 row and 4
    assert_array_equal(qj.encode_dataset(model, x[5]), codes[5])
    assert_allclose(qj.decode_dataset(model, codes), oracle.decode(model, codes), atol=1e-4)


@pytest.mark.parametrize("encode", [qj.encode, qj.encode_dataset])
def test_bad_vectors_are_refused(model, encode):
    with pytest.raises(qj.InputError, match=r"\(12, 24\).*\(n, 12\).*transposed"):
        encode(model, X.T)
    with pytest.raises(qj.InputError, match="complex"):
        encode(model, X.astype(complex))
    for value in (np.nan, -np.inf, 1e300):
        with pytest.raises(qj.InputError, match="Row 5 "):
            encode(model, np.where(np.arange(24)[:, None] == 5, value, X.astype(float)))


@pytest.mark.parametrize("decode", [qj.decode, qj.decode_dataset])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([[0, 16, 0]], "16 in row 0"),
        ([[0, 0, -1]], "-1 in"),
        ([[0] * 4], r"\(n, 3\)"),
        ([[0.5] * 3], "integers"),
    ],
)
def test_bad_codes_are_refused(model, decode, bad, message):
    with pytest.raises(qj.InputError, match=message):
        decode(model, np.array(bad))


def test_a_traced_code_out_of_range_decodes_to_nan(model):
    decoded = jax.jit(qj.decode)(model, np.array([[0, 16, 0], [1, 2, 3], [-1, 0, 0]]))
    assert np.isnan(decoded).all(axis=1).tolist() == [True, False, True]


@pytest.mark.parametrize(
    "options",
    [
        {"beam_size": 0},
        {"beam_size": 10**9},
        {"beam_size": 2.5},
        {"budget": 4, "num_candidates": 4},
        {"effort": 1, "beam_size": 4},
        {"effort": float("nan")},
        {"num_steps": 4},
        {"precision": "int4"},
    ],
)
def test_bad_options_are_named(model, options):
    with pytest.raises(qj.InputError, match=next(iter(options))):
        qj.encode(model, X, **options)


@pytest.mark.parametrize(
    "field", ["num_steps", "codebook_size", "num_blocks", "hidden_dim", "num_lists"]
)
def test_sizes_past_the_limits_are_refused(field):
    with pytest.raises(qj.InputError, match=f"{field} must be at most"):
        qj.ModelConfig(**{field: 10**9})


def test_exported_programs_run_after_serialization(model, codes):
    programs = qj.export(model, len(X), platforms=("cpu", "cuda", "tpu"))
    encode, decode = (jax.export.deserialize(program.serialize()) for program in programs)
    assert encode.platforms == decode.platforms == ("cpu", "cuda", "tpu")
    assert_array_equal(encode.call(X), codes)
    assert_allclose(decode.call(codes), qj.decode(model, codes), atol=1e-5)
    products = [
        line for line in decode.mlir_module().splitlines() if "stablehlo.dot_general" in line
    ]
    assert products and all("HIGHEST" in line for line in products)


def test_importing_is_light_and_changes_no_setting(model_path, faiss):
    script = """
import logging, sys, jax
before = dict(jax.config.values), list(logging.root.handlers)
import qinco2_jax
assert not {"faiss", "numba", "orbax.checkpoint"} & set(sys.modules)
assert all(getattr(qinco2_jax, name) for name in qinco2_jax.__all__)
qinco2_jax.load(sys.argv[1])
assert before[0].items() <= jax.config.values.items() and before[1] == logging.root.handlers
"""
    support.finish(support.start("-c", script, model_path))


def test_a_model_in_bfloat16_codes_as_its_rounded_weights_do():
    model = support.random_model(network_steps=2)
    narrow = jax.tree.map(lambda leaf: np.asarray(leaf).astype(jnp.bfloat16), model)
    narrow, rounded = jax.device_put((narrow, jax.tree.map(lambda leaf: leaf.astype("f4"), narrow)))
    codes = qj.encode(rounded, X)
    encode, decode = qj.export(narrow, len(X), platforms=[jax.export.default_export_platform()])
    for result in (qj.encode(narrow, X), qj.encode_dataset(narrow, X), encode.call(X)):
        assert_array_equal(result, codes)
    for result in (qj.decode(narrow, codes), decode.call(codes)):
        assert result.dtype == np.float32
        assert_allclose(result, qj.decode(rounded, codes), atol=1e-5)
