"""Run by test_device_index.py with four devices: the same results, however rows are split."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import qinco2_jax as qj
from tests import support

model = support.random_model(num_lists=5, num_steps=2)
codes = np.random.default_rng(1).integers(model.config.codebook_sizes, size=(1001, 3), dtype="u1")
queries, masks = (
    0.3 * support.clustered(6, seed=1),
    np.random.default_rng(0).random((6, 1001)) < 0.5,
)
search = jax.jit(lambda index, queries, masks: index.search(queries, 3, allowed=masks))


def check(index, queries=queries):
    count = len(index)
    expected = search(
        qj.DeviceIndex.build(model, codes[:count]), np.asarray(queries), masks[:, :count]
    )
    program = search.lower(index, queries, masks[:, :count]).compile()
    distances, rows = program(index, queries, masks[:, :count])
    np.testing.assert_array_equal(rows, expected[1])
    np.testing.assert_allclose(distances, expected[0], rtol=1e-5)
    for line in re.findall(r"= (.*) all-(?:gather|to-all|reduce)", program.as_text()):
        assert not re.search(r"\b(25[01]|50[01]|100[0-4])\b", line), line  # no rows travel


for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
    index = qj.DeviceIndex.build(model, codes, mesh=mesh)
    assert {shard.data.shape for shard in index.codes[1].addressable_shards} == {(251, 2)}
    check(index)
    with jax.set_mesh(mesh):
        split = jax.device_put(codes[:1000], NamedSharding(mesh, P("a")))
        index = jax.jit(qj.DeviceIndex.build)(model, split)
        some = jax.device_put(queries, NamedSharding(mesh, P("b")))
    check(index, some)
    check(qj.DeviceIndex.build(model, codes[:1000]), some)
plain = support.random_model(has_network=False)
steps = np.random.default_rng(2).integers(plain.config.codebook_sizes, size=(1001, 3), dtype="u1")
for precision in ("float32", "bfloat16"):
    whole, split = (qj.DeviceIndex.build(plain, steps, mesh=own) for own in (None, mesh))
    np.testing.assert_array_equal(
        *(index.search(queries, precision=precision)[1] for index in (whole, split))
    )
print("All agree.")
