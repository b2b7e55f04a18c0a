"""Work on rows that are spread over devices, where each device keeps to its own rows.

On a mesh's explicit axes, an array's type says how it is split, and `shard_map` does the rest.

On automatic axes only the compiler knows. So each leading axis is cut into as many equal blocks as
devices could share it, and every tile takes rows from all the blocks alike. However the rows turn
out to be split, a device then holds whole blocks. (`custom_partitioning` could ask the compiler,
but a program that uses it cannot be exported, and misses the compilation cache.)
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from qinco2_jax.codec import tiling

RowFunction = Callable[[Any], Callable[[Array], Array]]


def map_rows(function: RowFunction, shared: Any, rows: Array, tile: int) -> Array:
    """`function(shared)(rows)` for rows with any leading axes, whose sharding the result keeps.

    Args:
        function: Does what all tiles have in common, and returns a function that maps an
            (n, width) matrix to an (n, ...) array, each row by itself.
        shared: A pytree that every device needs whole, such as a model. Its gradient is summed
            over the devices.
        rows: An array of shape (..., width).
        tile: The most rows that `function` should work on at once.
    """
    mesh = _mesh_of((rows, shared))
    local = functools.partial(_map_blocks, function, tile)
    if not mesh.explicit_axes:
        return local(shared, rows)
    whole, split = PartitionSpec(), PartitionSpec(*jax.typeof(rows).sharding.spec[: rows.ndim - 1])
    with jax.sharding.use_abstract_mesh(mesh):
        shared, rows = jax.reshard(shared, whole), jax.reshard(rows, split)
        return jax.shard_map(
            local, in_specs=(whole, split), out_specs=split, axis_names=set(mesh.explicit_axes)
        )(shared, rows)


def top_positions(values: Array, count: int) -> Array:
    """The positions that `top_k` gives, without moving rows between devices."""
    if _automatic_devices(values) == 1:
        return jax.lax.top_k(values, count)[1]
    # The compiler gathers every row for top_k, but splits this, which is exact at a recall of 1.
    # A row of NaN may give -1.
    return jnp.maximum(jax.lax.approx_max_k(values, count, recall_target=1.0)[1], 0)


def gathered_like(index: Array) -> NamedSharding | None:
    """The sharding of `table[index]`, which JAX must be told if `index` is explicitly split."""
    sharding = jax.typeof(index).sharding
    return sharding if any(sharding.spec) else None


def _automatic_devices(tree: Any) -> int:
    """Among how many devices the compiler may split these arrays."""
    mesh = _mesh_of(tree)
    return math.prod(mesh.shape[name] for name in mesh.auto_axes)


def _mesh_of(tree: Any) -> AbstractMesh:
    """The mesh that the caller has set, or else that of the arrays. It may be empty."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    current = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (current, *meshes) if not mesh.empty), current)


def _map_blocks(function: RowFunction, tile: int, shared: Any, rows: Array) -> Array:
    """`map_rows` where no mesh axis is explicit."""
    devices, (*leading, width) = _automatic_devices((rows, shared)), rows.shape
    of_tile = function(shared)
    if devices == 1 or not rows.size:
        result = tiling.map_tiles(of_tile, rows.reshape(-1, width), tile)
        return result.reshape(*leading, *result.shape[1:])

    blocks = [math.gcd(size, devices) for size in leading]
    lengths = [size // count for size, count in zip(leading, blocks, strict=True)]
    for _ in blocks:
        of_tile = jax.vmap(of_tile, in_axes=1, out_axes=1)
    # For two leading axes, (blocks 0, length 0, blocks 1, length 1) becomes
    # (length 0 * length 1, blocks 0, blocks 1), and the result goes back the same way.
    within, front = range(1, 2 * len(leading), 2), range(len(leading))
    rows = rows.reshape(*(n for pair in zip(blocks, lengths, strict=True) for n in pair), width)
    rows = jnp.moveaxis(rows, within, front).reshape(-1, *blocks, width)
    result = tiling.map_tiles(of_tile, rows, max(1, tile // math.prod(blocks)))
    result = jnp.moveaxis(result.reshape(*lengths, *result.shape[1:]), front, within)
    return result.reshape(*leading, *result.shape[2 * len(leading) :])
