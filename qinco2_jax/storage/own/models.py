"""Saving and loading models."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import (
    Model,
    abstract_model,
    check_network,
    check_single,
    fingerprint,
    network_record,
)
from qinco2_jax.errors import Absent, Changed, Damaged, InputError, passing_over_bad_input, reading
from qinco2_jax.forks import check_not_forked
from qinco2_jax.storage import atomic, buckets, kinds, places
from qinco2_jax.storage.foreign import official
from qinco2_jax.storage.own import model_file, snapshots, trees
from qinco2_jax.storage.status import Stamp

BEST_MODEL = "best"  # its folder in a training workdir
FILE_KINDS = {model_file.SUFFIX: model_file.KIND} | dict.fromkeys(official.SUFFIXES, official.KIND)

_HUB_FILE = "model.safetensors"

# The version of each model that this program has loaded and not saved since. A `Model` is a plain
# value, and training makes new ones, so it cannot remember its own file as an index does.
_loaded: dict[str, Stamp | None] = {}


def save(model: Model, path: atomic.PathLike) -> None:
    """Writes a model in float32, atomically.

    A path that ends in `.safetensors` gets one file. One that ends in `.pt` gets the official
    implementation's format, which needs PyTorch and does not hold every model. The suffix of
    another format is refused. Any other path, and a folder that exists, gets a folder with an Orbax
    checkpoint. An earlier model at `path` is replaced. Anything else that is not empty is refused,
    and so is a model that another program has saved there since this one loaded from there.
    """
    if not isinstance(model, Model):
        raise InputError(f"save takes a Model and then a path, not a {type(model).__name__}.")
    check_not_forked()
    check_single(model)
    model = as_float32(model, "This model could not be loaded again, so it was not saved")
    kind = FILE_KINDS.get(buckets.locate(path).suffix.lower(), "model")
    if kind != "model" and places.is_folder(atomic.resolve(path)):
        kind = "model"
    place = atomic.check_output(path, kind=kind)
    names = [name for name in atomic.names_of(path, place) if name in _loaded]
    replaced = _version(place) if names else None
    if names and replaced not in map(_loaded.get, names):
        _refuse_another(model, place)
    if kind == model_file.KIND:
        model_file.write(place, describe(model), trees.by_name(model))
    elif kind == official.KIND:
        official.write(place, model, trees.by_name(model))
    else:
        snapshots.write(place, "model", describe(model), model)
    for name, version in list(_loaded.items()):
        if name in names or version == replaced:  # a link is another name of the same model
            _loaded.pop(name, None)


def load(path: atomic.PathLike) -> Model:
    """Reads a saved model, a training workdir's best model, or an official `.pt` checkpoint."""
    check_not_forked()
    location = atomic.resolve(path)
    if (found := places.status(location)) is None:
        raise Absent(f"There is no model at {path}: the path does not exist.")
    location = _model_in(location) if found.kind == "folder" else location
    version = _version(location)
    model = _read(location, path, found.kind == "folder")
    _loaded.update(dict.fromkeys(atomic.names_of(path, location), version))
    return jax.device_put(model)


def _read(location: Path, path: atomic.PathLike, is_in_folder: bool = False) -> Model:
    if places.is_folder(location):
        record, arrays = snapshots.read(location, "model")
    else:
        read = _reader(location, path, is_in_folder)
        with buckets.local_copy(location) as copy:
            record, arrays = read(copy)
    with reading(location, "model"):
        like = abstract_model(config := ModelConfig(**record["config"]), record["dim"])
    check_network(config, like.dim, record, location, arrays)
    model = dataclasses.replace(trees.filled(like, arrays, location), metric=record.get("metric"))
    if not _is_usable(model):
        raise Damaged(f"{path} is damaged: it has weights that are not finite, or no scale.")
    return model


def _reader(file: Path, path: atomic.PathLike, is_in_folder: bool) -> Callable[[Path], Any]:
    """The function that reads a model's record and arrays from this file."""
    if kinds.kind_of(file) == model_file.KIND:
        return model_file.read
    if is_in_folder or buckets.locate(path).suffix.lower() == model_file.SUFFIX:
        kinds.refuse_pointer(file)
        raise Damaged(
            f"{path} is not a qinco2-jax model: its header has no record of one. It holds other "
            "tensors, or is damaged. Give a file that `save` wrote."
        )
    kinds.refuse_others(file, official.KIND, "a model")
    with reading(file, "model"), file.open("rb") as opened:
        if opened.read(2) == b"PK" or file.suffix.lower() in official.SUFFIXES:
            return official.read
    raise InputError(f"{path} is not a model: give a saved model, a workdir or a .pt file.")


def _version(place: Path) -> Stamp | None:
    record = snapshots.record_path(place, "model") if places.is_folder(place) else place
    return places.backend(record).stamp(record)


def _refuse_another(model: Model, place: Path) -> None:
    """The processes of one job may all save the same weights."""
    held = ours = fingerprint(model)
    with passing_over_bad_input():
        held = fingerprint(_read(place, place))
    if held != ours:
        raise Changed(
            f"{place} was replaced by another writer after it was read. Saving would undo its "
            "changes. Choose another name, or load it again before you save."
        )


def is_model(path: Path) -> bool:
    """Whether a path looks like something that `load` reads."""
    with passing_over_bad_input():
        path = _model_in(path) if places.is_folder(path) else path
    is_file = kinds.kind_of(path) in FILE_KINDS.values()
    has_record = any(places.exists(path / name) for name in ("model.json", "run.json"))
    return is_file or has_record or path.suffix.lower() in official.SUFFIXES


def as_float32(model: Model, refusal: str) -> Model:
    """A caller's model with NumPy leaves. An unusable one gets an error that starts `refusal`."""
    model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), model)
    like = abstract_model(model.config, model.dim)
    found, expected = (jax.tree.map(np.shape, (m.mean, m.scale, m.params)) for m in (model, like))
    if found != expected or not _is_usable(model):
        raise InputError(
            f"{refusal}: its weights are not finite, or do not have the shapes of its config."
        )
    return model


def describe(model: Model) -> dict[str, Any]:
    """What a record must say for the model's arrays to be read back."""
    shape = {"config": dataclasses.asdict(model.config), "dim": model.dim, "metric": model.metric}
    return shape | network_record(model.config, model.dim)


def _is_usable(model: Model) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)) and bool(model.scale > 0)


def _model_in(folder: Path) -> Path:
    """The model that a folder stands for: itself, a workdir's best, or a model hub's file."""
    for place in (folder, folder / BEST_MODEL):
        if places.exists(snapshots.record_path(place, "model")):
            return place
    files = [file for file in places.members(folder) if file.suffix == model_file.SUFFIX]
    for file in files:
        if file.name == _HUB_FILE or len(files) == 1:
            return file
    raise InputError(
        f"{folder} holds no model: it has no model.json or {_HUB_FILE}, nor, as a workdir does "
        f"once training has begun, {BEST_MODEL}/model.json."
    )
