"""The ways in which a CPU spares work give the codes of the plain search."""

import functools
import gc
import weakref

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.codec import coding, compiling, tiling
from qinco2_jax.codec.model import abstract_model
from qinco2_jax.codec.plan import EncodeOptions, plan_beam
from qinco2_jax.host import batches
from qinco2_jax.host.rows import as_rows
from tests import support

DIM = 48
X = support.clustered(300, DIM)


@pytest.fixture(autouse=True)
def in_a_cpus_form():
    with hardware.targeting(hardware.Chip("cpu")):
        yield


def share_alike(first, second):
    return (np.asarray(first) == np.asarray(second)).all(axis=-1).mean()


@pytest.mark.parametrize("overrides", [{}, {"num_lists": 5, "network_steps": 6}])
def test_tables_give_the_codes_that_residuals_do(overrides):
    model = support.random_model(DIM, has_network=False, num_steps=8, **overrides)
    options, steps = EncodeOptions(beam_size=8), np.arange(len(X)) % 8 + 1
    enough = tiling.rows_for_tables(model.config, DIM, options, plan_beam(model.config, options))
    assert 10 < enough < len(X)
    encode = functools.partial(qj.encode, model, beam_size=8)
    assert share_alike(encode(X), np.vstack([encode(few) for few in np.split(X, 30)])) > 0.99
    assert (
        share_alike(encode(X), qj.encode_dataset(model, np.tile(X, (9, 1)), beam_size=8)[:300])
        > 0.99
    )
    pairs = zip(np.split(X, 30), np.split(steps, 30), strict=True)
    expected = np.concatenate([encode(x, num_steps=own, top_k=3) for x, own in pairs])
    assert share_alike(encode(X, num_steps=steps, top_k=3), expected) > 0.99


def test_tables_are_kept_while_their_codebooks_live_unchanged(monkeypatch):
    made, make = [], coding.search_tables

    def noted(*arguments):
        tables = make(*arguments)
        made.append(weakref.ref(tables.products))
        return tables

    def check(model, **options):
        expected = qj.encode(model, X[:10], beam_size=8, **options)
        assert share_alike(qj.encode_dataset(model, X[:10], beam_size=8, **options), expected) == 1

    monkeypatch.setattr(coding, "search_tables", noted)
    on_host = jax.tree.map(np.array, support.random_model(DIM, has_network=False, num_steps=8))
    model = jax.device_put(jax.tree.map(np.array, on_host))
    check(model)
    check(model, num_steps=4)
    assert len(made) == 1
    check(on_host)
    on_host.params["first_codebook"] *= -1
    check(on_host)
    model.params["first_codebook"] = -model.params["first_codebook"]
    check(model)
    del model
    gc.collect()
    assert [tables() for tables in made] == [None, None]


@pytest.mark.parametrize("kind", ["far clusters", "a plane", "one huge column"])
def test_tables_keep_the_detail_that_residuals_do(kind):
    rng = np.random.default_rng(0)
    centers = rng.standard_normal((20, DIM), np.float32)
    x = {
        "far clusters": X + 700 * X.std() * centers[np.arange(len(X)) % 20],
        "a plane": rng.standard_normal((len(X), 2), np.float32) @ centers[:2],
        "one huge column": np.hstack([1e5 * rng.random((len(X), 1), np.float32), X[:, 1:]]),
    }[kind]
    model = qj.init(jax.random.key(0), support.tiny_config(has_network=False, num_steps=8), x)
    encode = functools.partial(qj.encode, model, beam_size=8)
    with_tables, without = (
        np.square(np.asarray(qj.decode(model, codes)) - x).mean()
        for codes in (encode(x), np.vstack([encode(few) for few in np.split(x, 30)]))
    )
    assert with_tables < 1.01 * without


@pytest.mark.parametrize("options", [{"beam_size": 3}, {}, {"top_k": 4096}])
def test_large_tables_do_not_enlarge_the_working_memory(options):
    model = abstract_model(qj.ModelConfig.preset("additive", num_steps=3, codebook_size=4096), 384)
    x = jax.ShapeDtypeStruct((7000, model.dim), np.float32)
    program = jax.jit(functools.partial(qj.encode, **options)).lower(model, x).compile()
    memory, tables = program.memory_analysis(), 4 * 4 * 4096**2
    assert memory.temp_size_in_bytes < 1.5 * tables + 2 * memory.output_size_in_bytes


@pytest.mark.parametrize("num_steps", [3, 20])
def test_additive_codes_decode_to_the_sums_of_their_codewords(num_steps):
    model = jax.device_get(support.random_model(has_network=False, num_steps=num_steps))
    tables = np.concatenate(
        [model.params["first_codebook"][None], model.params["steps"]["codebook"]]
    )
    rng = np.random.default_rng(0)
    codes, steps = rng.integers(16, size=(50, num_steps)), rng.integers(num_steps, size=50)
    sums = tables[np.arange(num_steps), codes].cumsum(axis=1) * model.scale + model.mean
    np.testing.assert_allclose(qj.decode(model, codes), sums[:, -1], atol=1e-5)
    found = qj.decode(model, codes, num_steps=steps + 1)
    np.testing.assert_allclose(found, sums[np.arange(50), steps], atol=1e-5)


def test_short_codes_skip_steps_in_tiles_of_their_own(monkeypatch):
    model, x = support.random_model(num_steps=5), support.clustered(301)
    steps = np.random.default_rng(0).integers(1, 6, size=len(x))
    encode = functools.partial(qj.encode, model, beam_size=4, precision="float32")
    expected = np.asarray(encode(x[1:], num_steps=steps[1:]))  # one tile, which skips nothing
    monkeypatch.setattr(tiling, "_CPU_FLOATS", 20_000)
    assert share_alike(np.asarray(encode(x, num_steps=steps))[1:], expected) > 0.99


def test_many_lists_are_searched_in_blocks_by_tiles_of_many_rows():
    def tile(num_lists):
        return tiling.encode_tile(
            qj.ModelConfig(num_lists=num_lists), 128, EncodeOptions(effort=0.1)
        )

    assert tile(2**20) == tile(1024) > 100
    model = jax.device_get(support.random_model(num_lists=5000, network_steps=0, has_network=False))
    centroids = model.params["first_codebook"] * model.scale + model.mean
    x = centroids[::17] + 0.01 * support.clustered(len(centroids[::17]))
    lists = np.asarray(qj.encode(model, x))[:, 0]
    np.testing.assert_array_equal(lists, cdist(x, centroids).argmin(axis=1))
    several = np.asarray(qj.encode(model, x, top_k=200, num_steps=1))
    assert all(len(np.unique(own, axis=0)) == 200 for own in several)


def test_a_caller_may_choose_each_vectors_list():
    model, x = support.random_model(num_lists=5), support.clustered(50)
    options, nearest = EncodeOptions(beam_size=2), qj.encode_dataset(model, x, beam_size=2)

    def encode(lists):
        return np.vstack(
            [*batches.encode_blocks(model, as_rows(x), options, None, lambda _: lists)]
        )

    np.testing.assert_array_equal(encode(nearest[:, 0]), nearest)
    moved = model.params["first_codebook"][:1].repeat(5, axis=0)
    one_list = qj.Model(
        model.config, model.mean, model.scale, model.params | {"first_codebook": moved}
    )
    codes = encode(np.zeros(len(x), int))
    assert not codes[:, 0].any()
    np.testing.assert_array_equal(codes[:, 1:], qj.encode_dataset(one_list, x, beam_size=2)[:, 1:])


def test_a_quickly_compiled_function_works_alone_and_under_any_transformation():
    double, x = compiling.quick_jit("factor")(lambda x, factor: x * factor), np.float32([1, 2])
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        results = [
            double(x, 2),
            jax.jit(lambda: double(x, 2))(),
            jax.vmap(lambda one: double(one, 2))(x),
            jax.lax.map(lambda _: double(x, 2), x)[0],
            jax.grad(lambda y: (double(y, 2) * x).sum())(x),
        ]
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
    np.testing.assert_array_equal(results, [[2, 4]] * 5)
