"""The checks of test_sharding.py, which need a process with four devices."""

import contextlib
import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import qinco2_jax as qj
from qinco2_jax.codec import tiling
from tests import support

MODEL = jax.device_get(support.random_model(num_steps=3, network_steps=2))
X = support.clustered(8 * 6).reshape(8, 6, -1)
EXPLICIT, AUTO, MIXED = (
    jax.make_mesh((2, 2), ("a", "b"), types)
    for types in [
        (AxisType.Explicit, AxisType.Explicit),
        (AxisType.Auto, AxisType.Auto),
        (AxisType.Explicit, AxisType.Auto),
    ]
)
encode = functools.partial(qj.encode, beam_size=2, num_candidates=2)


def trip(model, x):
    return qj.decode(model, qj.unpack_codes(model, qj.pack_codes(model, encode(model, x))))


def put(array, mesh, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def run(function, *arguments):
    """The result, and the kinds of exchange between devices that the program has."""
    program = jax.jit(function).lower(*arguments).compile()
    pattern = r" (all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("
    return program(*arguments), set(re.findall(pattern, program.as_text()))


def check_rows_stay(expected):
    mapped = jax.vmap(trip, (None, 0))
    for mesh, is_set, function, spec in [
        (EXPLICIT, False, trip, ("b", "a")),
        (EXPLICIT, True, mapped, ("a",)),
        (AUTO, False, trip, ("b", "a")),
        (AUTO, True, mapped, (None, "a")),
        (MIXED, False, trip, (("a", "b"),)),
    ]:
        x = put(X, mesh, *spec)
        with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
            result, exchanges = run(function, MODEL, x)
        assert not exchanges, (mesh, spec, exchanges)
        assert result.sharding.is_equivalent_to(x.sharding, 3), (mesh, spec, result.sharding)
        assert_allclose(result, expected, atol=1e-4)


def check_eager_calls_with_split_weights_and_columns(expected):
    for mesh in (EXPLICIT, AUTO):
        model = jax.tree.map(
            lambda leaf, mesh=mesh: put(leaf, mesh, *[*[None] * leaf.ndim, "a"][1:][: leaf.ndim]),
            MODEL,
        )
        result = trip(model, put(X, mesh, "a", None, "b"))
        assert result.sharding.is_equivalent_to(NamedSharding(mesh, P("a")), 3)
        assert_allclose(result, expected, atol=1e-4)
    assert [program.nr_devices for program in qj.export(model, 4, beam_size=1)] == [1, 1]


def check_tables_and_lengths():
    model = jax.device_get(support.random_model(48, has_network=False, num_steps=4))
    x, steps = support.clustered(96, 48), np.arange(96) % 4 + 1

    def several(model, x, steps):
        return qj.encode(model, x, beam_size=8, num_steps=steps, top_k=2)

    for mesh in (EXPLICIT, AUTO):
        result, _ = run(several, model, put(x, mesh, "a"), put(steps, mesh, "a"))
        np.testing.assert_array_equal(result, several(model, x, steps))


def check_gradients_are_summed():
    gradient = jax.grad(lambda model, codes: jnp.square(qj.decode(model, codes)).mean())
    codes = np.asarray(encode(MODEL, X))
    expected = jax.jit(gradient)(MODEL, codes)
    for mesh in (EXPLICIT, AUTO):
        result, exchanges = run(gradient, MODEL, put(codes, mesh, "a", "b"))
        assert exchanges == {"all-reduce"}
        support.assert_same_model(result, expected, atol=1e-4)


def check_memory_and_export():
    for mesh in (EXPLICIT, AUTO):
        sharding = NamedSharding(mesh, P("a", "b"))
        x = jax.ShapeDtypeStruct((1000, 1002, support.DIM), np.float32, sharding=sharding)
        memory = jax.jit(qj.encode).lower(MODEL, x).compile().memory_analysis()
        assert memory.temp_size_in_bytes < 64e6  # untiled, it would be gigabytes
        assert jax.export.export(jax.jit(encode))(MODEL, x).nr_devices == 4


def check_pmap_shard_map_datasets_and_64_bits():
    tiling._CPU_FLOATS = 20_000  # several tiles on each device, and several batches
    model, x = jax.device_get(support.random_model(num_steps=4)), support.clustered(2000)
    options = {"beam_size": 4, "budget": 8}

    def trip(model, x):
        return qj.decode(model, qj.encode(model, x, **options))

    def check(result):
        is_same = np.isclose(np.reshape(result, x.shape), expected, atol=1e-4).all(axis=1)
        assert is_same.mean() > 0.999

    expected, mesh = np.asarray(trip(model, x)), jax.sharding.Mesh(jax.devices(), "i")
    check(jax.pmap(trip, in_axes=(None, 0))(model, x.reshape(4, -1, x.shape[1])))
    mapped = jax.shard_map(trip, mesh=mesh, in_specs=(P(), P("i")), out_specs=P("i"))
    check(jax.jit(mapped)(model, x))
    check(qj.decode_dataset(model, qj.encode_dataset(model, x, **options)))
    jax.config.update("jax_enable_x64", True)
    check(trip(model, jnp.asarray(x, "float64")))


def count_cache_hits():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    inputs, events = [put(X, mesh, "a") for mesh in (EXPLICIT, AUTO)], []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    for x in inputs:
        jax.jit(encode).lower(MODEL, x).compile()
    print("cache hits:", events.count("/jax/compilation_cache/cache_hits"))


if __name__ == "__main__":
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    count_cache_hits()
    if "all" in sys.argv:
        unsharded = np.asarray(trip(MODEL, X))
        check_rows_stay(unsharded)
        check_eager_calls_with_split_weights_and_columns(unsharded)
        check_tables_and_lengths()
        check_gradients_are_summed()
        check_memory_and_export()
        check_pmap_shard_map_datasets_and_64_bits()
