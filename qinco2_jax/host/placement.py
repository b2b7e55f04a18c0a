"""Putting a matrix of codes on one device or on a mesh, where each process reads only its rows."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from qinco2_jax.codec import sharding
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.retrieval import Codes
from qinco2_jax.host.rows import Rows, read_codes

_BLOCK_ROWS = 2**20  # that are read and checked at a time


@dataclasses.dataclass(frozen=True)
class Split:
    """The axes of a mesh over which rows are dealt out in equal stretches."""

    mesh: AbstractMesh
    axes: tuple[str, ...]

    @property
    def devices(self) -> int:
        """Into how many stretches."""
        return math.prod(self.mesh.shape[name] for name in self.axes)

    def padded(self, array: Any, axis: int = 0) -> Any:
        """The array, with zeros added along one axis until the devices can share it."""
        if not (missing := -array.shape[axis] % self.devices):
            return array
        widths = [(0, missing * (number == axis)) for number in range(array.ndim)]
        return jnp.pad(sharding.on_every_device(array), widths)

    def call(self, function: Callable[..., Any], arguments: Any, specs: Any, result: Any) -> Any:
        """`shard_map` over these axes, whether they are explicit or automatic."""
        with jax.sharding.use_abstract_mesh(self.mesh):
            if self.mesh.explicit_axes:
                arguments = tuple(map(jax.reshard, arguments, specs))
            layout = {"in_specs": specs, "out_specs": result, "axis_names": set(self.axes)}
            return jax.shard_map(function, check_vma=False, **layout)(*arguments)


def split_of(codes: Any, mesh: Mesh | None) -> Split | None:
    """All the axes of `mesh` or, without one, those over which a JAX array's rows are split."""
    if mesh is not None:
        return Split(mesh.abstract_mesh, tuple(mesh.axis_names))
    if not isinstance(codes, jax.Array):
        return None
    known = jax.typeof(codes).sharding if isinstance(codes, jax.core.Tracer) else codes.sharding
    if not isinstance(known, NamedSharding):
        return None
    abstract, axes = known.mesh.abstract_mesh, tuple(jax.tree.leaves(known.spec[:1]))
    if isinstance(codes, jax.core.Tracer):  # only the compiler knows about automatic axes
        axes = axes or tuple(abstract.auto_axes)
    return Split(abstract, axes) if axes else None


def from_device(codes: jax.Array, config: ModelConfig, split: Split | None) -> Codes:
    """A JAX array as groups of columns. A code that is out of range stays so."""
    codes = codes if split is None else split.padded(codes)
    if not config.num_lists:
        return (codes,)
    steps = codes[:, 1:]
    fits = ((steps >= 0) & (steps < config.codebook_size)).all(axis=1, keepdims=True)
    return jnp.where(fits, codes[:, :1].astype(jnp.int32), -1), steps.astype(_step_type(config))


def from_host(codes: Rows, config: ModelConfig, mesh: Mesh | None) -> Codes:
    """Checked groups of columns, padded with zeros to the same number of rows on each device."""
    lists, count = int(config.num_lists > 0), len(codes)
    groups = [(slice(0, 1), np.dtype(np.int32))] * lists + [
        (slice(lists, None), _step_type(config))
    ]

    def read(rows: range, columns: slice, dtype: np.dtype) -> np.ndarray:
        values = np.zeros((len(rows), len(range(codes.shape[1])[columns])), dtype)
        for start in range(rows.start, min(rows.stop, count), _BLOCK_ROWS):
            block = read_codes(codes, config, start, min(start + _BLOCK_ROWS, rows.stop, count))
            values[start - rows.start :][: len(block)] = block[:, columns]
        return values

    def place(columns: slice, dtype: np.dtype) -> jax.Array:
        if mesh is None:
            return jnp.asarray(read(range(count), columns, dtype))
        rows = range(count + -count % mesh.size)
        return jax.make_array_from_callback(
            (len(rows), len(range(codes.shape[1])[columns])),
            NamedSharding(mesh, PartitionSpec(mesh.axis_names)),
            lambda index: read(rows[index[0]], columns, dtype),  # type: ignore[index]
        )

    return tuple(place(*group) for group in groups)


def _step_type(config: ModelConfig) -> np.dtype:
    return np.min_scalar_type(config.codebook_size - 1)
