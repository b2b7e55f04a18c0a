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

RowFunction = Callable[[Any], Callable[[Any], Any]]
Key = Callable[[Any], Array] | None
DeviceFunction = Callable[[Any, Any, tuple[str, ...]], tuple[Any, Any]]


def map_rows(function: RowFunction, shared: Any, rows: Any, tile: int, key: Key = None) -> Any:
    """`function(shared)(rows)` for rows with any leading axes, whose sharding the result keeps.

    Args:
        function: Does what all tiles have in common, and returns a function that maps an
            (n, width) matrix to (n, ...) arrays, each row by itself.
        shared: A pytree that every device needs whole, such as a model. Its gradient is summed
            over the devices.
        rows: An array of shape (..., width), or a pytree of several with the same leading axes.
        tile: The most rows that `function` should work on at once.
        key: Gives a column of numbers for some rows. Rows with like numbers then share a tile,
            unless the compiler splits them.
    """
    local = functools.partial(_map_blocks, function, tile, key)
    return per_device(lambda shared, rows, _: ((), local(shared, rows)), shared, rows)[1]


def per_device(function: DeviceFunction, shared: Any, rows: Any) -> tuple[Any, Any]:
    """Calls `function(shared, rows, axis_names)` on each device's part of explicitly split rows.

    Args:
        function: Returns sums, which are added up over the devices, and results with the rows'
            leading axes. `axis_names` are the mesh's axes that split the rows, and may be empty.
        shared: A pytree that every device needs whole.
        rows: A pytree of arrays with the same leading axes. The first has one more axis, and
            decides how all are split.
    """
    mesh, first = mesh_of((rows, shared)), jax.tree.leaves(rows)[0]
    if mesh.empty:
        return function(shared, rows, ())
    leading = jax.typeof(first).sharding.spec[: first.ndim - 1]
    whole, split = PartitionSpec(), PartitionSpec(*leading)
    # Only the axes that split the rows: a caller's vmap may hold another.
    names = tuple(jax.tree.leaves(leading))

    def local(shared: Any, rows: Any) -> tuple[Any, Any]:
        sums, results = function(shared, rows, names)
        return jax.lax.psum(sums, names), results

    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            shared, rows = jax.reshard(shared, whole), jax.reshard(rows, split)
        if not names:
            return function(shared, rows, ())
        specs = (whole, split)
        return jax.shard_map(local, in_specs=specs, out_specs=specs, axis_names=set(names))(
            shared, rows
        )


def on_every_device(array: Array) -> Array:
    """The whole of an array, if it is explicitly split."""
    mesh = mesh_of(array)
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec())) if mesh.explicit_axes else array


def is_split_by_compiler(array: Array) -> bool:
    """Whether it lies on a mesh with automatic axes."""
    return _automatic_devices(array) > 1


def gathered_like(index: Array) -> NamedSharding | None:
    """The sharding of `table[index]`, which JAX must be told on an explicit mesh."""
    sharding = jax.typeof(index).sharding
    return sharding if sharding.mesh.explicit_axes else None  # vmap may hide a split axis


def _automatic_devices(tree: Any) -> int:
    """Among how many devices the compiler may split these arrays."""
    mesh = mesh_of(tree)
    return math.prod(mesh.shape[name] for name in mesh.auto_axes)


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh that the caller has set, or else that of the arrays. It may be empty."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    current = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (current, *meshes) if not mesh.empty), current)


def _map_blocks(function: RowFunction, tile: int, key: Key, shared: Any, rows: Any) -> Any:
    """`map_rows` where no mesh axis is explicit."""
    devices, leading = _automatic_devices((rows, shared)), jax.tree.leaves(rows)[0].shape[:-1]
    if devices == 1 or 0 in leading:
        flat = jax.tree.map(lambda array: array.reshape(-1, array.shape[-1]), rows)
        count = math.prod(leading)
        if key is None or jax.export.is_symbolic_dim(count) or count <= tile:
            result = tiling.map_tiles(function(shared), flat, tile)
        else:
            order = jnp.argsort(key(flat)[:, 0])
            result = tiling.map_tiles(
                function(shared), jax.tree.map(lambda a: a[order], flat), tile
            )
            result = jax.tree.map(lambda array: array.at[order].set(array), result)
        return jax.tree.map(lambda array: array.reshape(*leading, *array.shape[1:]), result)

    # Left alone, the compiler may move the rows to suit split weights, or a split last axis.
    any_split = PartitionSpec(*[PartitionSpec.UNCONSTRAINED] * len(leading), None)
    rows = jax.lax.with_sharding_constraint(rows, any_split)
    of_tile = function(jax.lax.with_sharding_constraint(shared, PartitionSpec()))
    blocks = [math.gcd(size, devices) for size in leading]
    lengths = [size // count for size, count in zip(leading, blocks, strict=True)]
    for _ in blocks:
        of_tile = jax.vmap(of_tile, in_axes=1, out_axes=1)
    # For two leading axes, (blocks 0, length 0, blocks 1, length 1) becomes
    # (length 0 * length 1, blocks 0, blocks 1), and the result goes back the same way.
    within, front = range(1, 2 * len(leading), 2), range(len(leading))
    cut = [size for pair in zip(blocks, lengths, strict=True) for size in pair]

    def in_blocks(array: Array) -> Array:
        width = array.shape[-1]
        return jnp.moveaxis(array.reshape(*cut, width), within, front).reshape(-1, *blocks, width)

    def from_blocks(array: Array) -> Array:
        array = jnp.moveaxis(array.reshape(*lengths, *array.shape[1:]), front, within)
        return array.reshape(*leading, *array.shape[2 * len(leading) :])

    rows = jax.tree.map(in_blocks, rows)
    result = tiling.map_tiles(of_tile, rows, max(1, tile // math.prod(blocks)))
    return jax.tree.map(from_blocks, result)
