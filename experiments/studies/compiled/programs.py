"""The package's programs, lowered for devices that need not exist, and without their arrays."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.cli import options, train
from qinco2_jax.codec import tiling
from qinco2_jax.codec.model import abstract_model
from qinco2_jax.learning import kmeans, start
from qinco2_jax.training import hosts, initialize, recipe, scaling, streamed
from qinco2_jax.training import update as update_lib

_ROWS, _QUERIES, _CODES = 2**16, 1024, 10**7
_PAPER_DIMS = {"bigann": 128, "deep": 96, "contriever": 768, "fb_ssnpp": 256}
_PAPER_ROWS = 10**7  # the fewest of any; more change no program


class Lowered(NamedTuple):
    """A program, and the rows that each device handles in it. Those of a search are queries."""

    program: jax.stages.Lowered
    rows: int


def read_flagfile(path: Path) -> tuple[qj.ModelConfig, qj.TrainConfig, tuple[int, int]]:
    """The configs of one of the paper's runs, and the shape of its data."""
    values = train.COMMAND.parse([f"--flagfile={path}", "--workdir=unused"])
    dim = next(dim for name, dim in _PAPER_DIMS.items() if values.dataset.startswith(name))
    return *options.training_configs(values), (_PAPER_ROWS, dim)


def encode(config: qj.ModelConfig, dim: int, device: Any) -> Lowered:
    """The default `encode`."""
    arguments = abstract_model(config, dim), _array(_ROWS, dim)
    return Lowered(jax.jit(qj.encode).lower(*_on(device, arguments)), _ROWS)


def exported_encode(config: qj.ModelConfig, dim: int, device: Any, platform: str) -> Lowered:
    """The same from `export`, on a machine without that chip."""
    rng = np.random.default_rng(0)  # the compiler would fold zeros away
    model = jax.tree.map(lambda w: rng.random(w.shape, np.float32), abstract_model(config, dim))
    with hardware.targeting(hardware.of_platform("cpu")):
        exported = qj.export(model, _ROWS, platforms=["cpu", platform])[0]
    return Lowered(jax.jit(exported.call).lower(_on(device, _array(_ROWS, dim))), _ROWS)


def decode(config: qj.ModelConfig, dim: int, device: Any) -> Lowered:
    """`decode`."""
    arguments = abstract_model(config, dim), _array(_ROWS, config.code_width, dtype=np.uint8)
    return Lowered(jax.jit(qj.decode).lower(*_on(device, arguments)), _ROWS)


def search(config: qj.ModelConfig, dim: int, device: Any) -> Lowered:
    """`DeviceIndex.search` of ten million codes."""
    codes = _array(_CODES, config.code_width, dtype=np.uint8)
    index = jax.eval_shape(qj.DeviceIndex.build, abstract_model(config, dim), codes)
    index = dataclasses.replace(index, is_blurred=None)  # or both precisions would be counted
    arguments = _on(device, (index, _array(_QUERIES, dim)))
    precision = hardware.chip().bulk_precision(config.code_bits, dim)
    search = jax.jit(qj.DeviceIndex.search, static_argnames="precision")
    return Lowered(search.lower(*arguments, precision=precision), _QUERIES)


def update(
    config: qj.ModelConfig, train_config: qj.TrainConfig, shape: tuple[int, int], devices: Any
) -> Lowered:
    """One update of `train`. This process must have as many CPU devices."""
    settings, model = recipe.resolve(train_config, config, shape), abstract_model(config, shape[1])
    layout = hosts.Layout(settings.batch_size, tiling.gradient_rows(config, model.dim))
    state = jax.eval_shape(functools.partial(update_lib.initial_state, recipe=settings), model)
    control = update_lib.make_control(0, 0, False, False, [1.0] * config.code_width)
    scales, (count, parts, rows) = None, layout.mask.shape
    if train_config.recipe == "tuned":
        scales = scaling.measure(np.eye(model.dim), [1.0] * config.code_width, 0)
    own = _array(count, parts, 2, rows, model.dim), layout.mask, control
    mesh = Mesh(np.array(devices), update_lib.AXIS)
    arguments = *_whole(mesh, (scales, state)), *_split(mesh, own)
    program = update_lib.mapped_update(settings, tuple(devices))
    return Lowered(program.lower(*arguments), parts * rows)


def first_codebooks(config: qj.ModelConfig, dim: int, device: Any) -> Lowered:
    """The k-means of the first codebooks."""
    rows = start.enough_rows(config) if config.num_lists else initialize.sample_size(config, dim)
    key, points = _on(device, (jax.eval_shape(jax.random.key, 0), _array(rows, dim)))
    return Lowered(start.first_params.lower(key, config, points), rows)


def prepare_lists(size: int, dim: int, devices: Sequence[Any]) -> Lowered:
    """The k-means of the lists: making the centroids ready for a round."""
    mesh = Mesh(np.array(devices), "rows")
    return Lowered(streamed.prepare.lower(_whole(mesh, _array(size, dim))), size)


def nearest_lists(size: int, dim: int, devices: Sequence[Any]) -> Lowered:
    """And finding the nearest of them for one block of points."""
    rows = streamed.BLOCK_VALUES // dim // len(devices) * len(devices)
    table = jax.eval_shape(streamed.prepare, _array(size, dim))
    return _shared_search(kmeans.nearest, table, _array(rows, dim), devices)


def merge_lists(size: int, dim: int, devices: Sequence[Any]) -> Lowered:
    """And finding those that nearly equal another."""
    table = jax.eval_shape(streamed.prepare, _array(size, dim)), _array(size, dtype=bool)
    return _shared_search(kmeans.nearest_earlier, table, _array(size, dtype=np.int32), devices)


def _shared_search(function: Any, table: Any, rows: Any, devices: Sequence[Any]) -> Lowered:
    mesh = Mesh(np.array(devices), "rows")
    program = streamed.search_program(mesh, function)
    return Lowered(program.lower(_whole(mesh, table), _split(mesh, rows)), len(rows) // mesh.size)


def _array(*shape: int, dtype: Any = np.float32) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def _on(device: Any, tree: Any) -> Any:
    return _placed(SingleDeviceSharding(device), tree)


def _whole(mesh: Mesh, tree: Any) -> Any:
    return _placed(NamedSharding(mesh, PartitionSpec()), tree)


def _split(mesh: Mesh, tree: Any) -> Any:
    return _placed(NamedSharding(mesh, PartitionSpec(*mesh.axis_names)), tree)


def _placed(sharding: Any, tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)
