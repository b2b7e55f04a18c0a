"""Run by test_layer.py with four devices: the layer's update, however the batch is split."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import qinco2_jax as qj
from tests import support

key, z = jax.random.key(0), support.clustered(128).reshape(8, 16, -1)
layer = qj.Quantizer(support.tiny_config(num_steps=2))
variables = layer.init(key, z)
variables["quantizer"]["usage"] = variables["quantizer"]["usage"].at[:, :5].set(-1.0)  # unused


def update(layer, variables, z):
    def loss(params):
        out, state = layer.apply(
            variables | {"params": params},
            z,
            True,
            None,
            1 + (z[..., 0] > 0),
            rngs={"quantizer": key},
            mutable=["quantizer"],
        )
        return out.loss, state["quantizer"]

    return jax.grad(loss, has_aux=True)(variables["params"])


def check(gradients, state):
    offsets = state.pop("offsets")["first_codebook"]
    # An unused codeword of the second step waits if the vector that it draws has only one step.
    # Which vector it draws depends on the split.
    state["usage"] = np.array(state["usage"])
    state["usage"][1, :5] = expected[1]["usage"][1, :5]
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), (gradients, state), expected
    )
    assert np.asarray(offsets).any(axis=1).tolist() == [True] * 5 + [False] * 11
    copies = [np.asarray(shard.data) for shard in offsets.addressable_shards]
    assert len(copies) == 4 and all(np.array_equal(copy, copies[0]) for copy in copies)


jitted = jax.jit(update, static_argnums=0)
expected = jitted(layer, variables, z)
del expected[1]["offsets"]

for kind, spec in [(AxisType.Explicit, P("a", "b")), (AxisType.Auto, P(("a", "b")))]:
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
    split = jax.device_put(z, NamedSharding(mesh, spec))
    with jax.set_mesh(mesh):
        shapes = jax.eval_shape(layer.init, key, split)
        assert jax.tree.structure(shapes) == jax.tree.structure(variables)
        everywhere = jax.device_put(variables, NamedSharding(mesh, P()))
        program = jitted.lower(layer, everywhere, split).compile()
        assert not re.search("all-gather|all-to-all", program.as_text()), kind
        check(*program(everywhere, split))


def mapped(variables, z):
    gradients, state = update(layer.clone(axis_name="devices"), variables, z)
    return jax.lax.pmean(gradients, "devices"), state


parts = z.reshape(4, 32, -1)
check(*jax.pmap(mapped, "devices", in_axes=(None, 0), out_axes=None)(variables, parts))
print("All agree.")
