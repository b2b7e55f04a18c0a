"""Groups of flags that several commands have."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qinco2_jax.cli.command import Flags, define, define_fields, given_fields
from qinco2_jax.codec.config import PRESETS, ModelConfig
from qinco2_jax.errors import InputError, passing_over_bad_input
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign import datasets
from qinco2_jax.storage.foreign.vectors import Vectors, open_vectors

if TYPE_CHECKING:  # it imports JAX, which most commands do not need
    from qinco2_jax.training.config import TrainConfig

_ROLES = {"train": "train", "database": "train", "queries": "test", "ground_truth": "neighbors"}


def define_model(values: Flags) -> None:
    """--model."""
    define(values, "model", str, None, "A saved model, a training workdir or an official .pt file.")


def define_metric(values: Flags) -> None:
    """--metric."""
    text = "l2, ip or cosine. By default the one that the model or the file declares, or else l2."
    define(values, "metric", str, None, text)


def define_dataset(values: Flags) -> None:
    """--dataset and --data_dir, which stand in for the flags that name vector files."""
    text = f"One of the paper's data sets: {', '.join(datasets.DATASETS)}."
    define(values, "dataset", str, None, text)
    define(values, "data_dir", str, "data", "The folder that holds the named data sets.")


def find_part(values: Flags, flag: str, part: str | None = None) -> Vectors | None:
    """The vectors that a flag names or, without it, a part of --dataset."""
    part = part or flag
    if path := values[flag].value:
        return open_vectors(path, role=_ROLES[part])
    return datasets.open_dataset(values.dataset, part, values.data_dir) if values.dataset else None


def open_part(values: Flags, flag: str, part: str | None = None) -> Vectors:
    """`find_part`, where the vectors are required."""
    vectors = find_part(values, flag, part)
    if vectors is None:
        raise InputError(f"Give --{flag}, or --dataset. See --help for an example.")
    return vectors


def define_ids(values: Flags) -> None:
    """--ids."""
    text = "A file with an integer id for each row, or a column such as x.parquet:id."
    define(values, "ids", str, None, text)


def define_queries(values: Flags) -> None:
    """--queries and --ground_truth."""
    define(values, "queries", str, None, "Vectors to search for. An HDF5 database brings its own.")
    text = "The queries' true nearest rows. By default they are computed."
    define(values, "ground_truth", str, None, text)


def open_benchmark(values: Flags) -> tuple[Vectors, Vectors | None, Vectors | None]:
    """--database, and the queries and ground truth if there are any."""
    database, queries = open_part(values, "database"), find_part(values, "queries")
    if queries is None and database.metric:  # an ann-benchmarks file
        with passing_over_bad_input():
            queries = open_vectors(database.files[0], role="test")
            queries = None if queries.shape == database.shape else queries
    is_named = not (values.database or values.queries)
    truth = find_part(values, "ground_truth") if values.ground_truth or is_named else None
    if queries is None and truth is not None:
        raise InputError("--ground_truth needs --queries.")
    return database, queries, truth


def checked_output(values: Flags, kind: str, *inputs: Vectors | str | None) -> Path:
    """--output, for a thing of this kind, unless it would harm something or cannot be written."""
    paths: list[Any] = []
    for source in inputs:
        paths += source.files if isinstance(source, Vectors) else [source] if source else []
    return atomic.check_output(values.output, paths, kind=kind)


def write_json(path: Path, content: Any) -> None:
    """Writes a result atomically."""
    with atomic.open_atomic(path) as file:
        file.write(json.dumps(content, indent=1).encode() + b"\n")


def in_words(value: Any) -> str:
    """A value of `Index.describe`, as a command prints it."""
    if isinstance(value, dict):
        return ", ".join(f"{name} {in_words(each)}" for name, each in value.items())
    if isinstance(value, list):
        return ", then ".join(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def define_training(values: Flags) -> None:
    """The fields of `ModelConfig` and `TrainConfig`."""
    from qinco2_jax.training.config import TrainConfig

    presets = ", ".join(PRESETS)
    text = f"The architecture: {presets}. Other flags change its fields."
    define(values, "preset", str, "S", text)
    define_fields(values, ModelConfig)
    define_fields(values, TrainConfig)


def training_configs(
    values: Flags, initial: ModelConfig | None = None
) -> tuple[ModelConfig, "TrainConfig"]:
    """What `define_training`'s flags ask for. An initial model's config fills in the rest."""
    from qinco2_jax.training.config import TrainConfig

    fields = given_fields(values, ModelConfig)
    if initial is not None:
        kept = dataclasses.asdict(initial) | {"network_steps": None}  # None fits any model
        if values["preset"].present:  # it decides every field that any preset sets
            kept = {n: v for n, v in kept.items() if not any(n in p for p in PRESETS.values())}
        fields = kept | fields
    config = ModelConfig.preset(values.preset, **fields)
    return config, TrainConfig(**given_fields(values, TrainConfig))
