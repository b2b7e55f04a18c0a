"""Describes models, indexes, code files or vector files.

Example:
    qinco2 info runs/mine
"""

from pathlib import Path
from typing import Any

from absl import flags

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags
from qinco2_jax.errors import InputError, passing_over_bad_input
from qinco2_jax.search.index import Index
from qinco2_jax.storage import atomic, kinds
from qinco2_jax.storage.foreign.vectors import open_vectors
from qinco2_jax.storage.own import codes


def _define_flags(values: Flags) -> None:
    flags.DEFINE_multi_string("path", None, "What to describe, with or without the flag", values)


def _run(values: Flags) -> None:
    for number, path in enumerate(values.path):
        if len(values.path) > 1:
            print("\n" * bool(number) + f"path: {path}")
        for name, value in _describe(path).items():
            print(f"{name}: {options.in_words(value)}")


def _describe(name: str) -> dict[str, Any]:
    path = atomic.resolve(name)
    if (kind := kinds.kind_of(path)) in ("vectors", "codes", "decoded"):
        return _of_vectors(name)
    # These import JAX, which the files above do not need.
    from qinco2_jax.codec.model import fingerprint
    from qinco2_jax.storage.foreign import official
    from qinco2_jax.storage.own import models

    if kind == "index":
        index = Index.load(path, mmap=True)
        sizes = {f"bytes for {part}": size for part, size in index.memory_usage().items() if size}
        origin = {"fingerprint": fingerprint(index.model)}
        return {"kind": "index"} | index.describe() | sizes | origin
    if not models.is_model(path):
        return _of_vectors(name)
    try:
        model = models.load(path)
    except InputError:
        if path.suffix.lower() in official.SUFFIXES:
            with passing_over_bad_input():  # a .pt file may hold vectors instead
                return _of_vectors(name)
        raise
    facts = {"kind": "model", "dimension": model.dim, "trained for": model.metric or "any metric"}
    weights = {"parameters": model.num_parameters, "fingerprint": fingerprint(model)}
    return facts | vars(model.config) | weights | _of_run(path)


def _of_run(path: Path) -> dict[str, Any]:
    from qinco2_jax.training import results

    if (run := results.read(path)) is None:
        return {}
    length = {"samples": run.samples, "seconds": round(run.seconds), "finished": run.finished}
    return {"validation MSE": f"{run.validation_mse:.6g}"} | length


def _of_vectors(name: str) -> dict[str, Any]:
    vectors = open_vectors(name)
    origin = codes.read_origin(vectors.files[0])
    facts = {"shape": vectors.shape, "dtype": vectors.dtype, "files": len(vectors.files)}
    facts |= {f"chosen {name}": text for name, text in vectors.chosen.items()}
    if origin:
        return {"kind": "codes"} | facts | {"fingerprint of their model": origin["model"]}
    return {"kind": "vectors"} | facts | ({"metric": vectors.metric} if vectors.metric else {})


COMMAND = Command(__doc__, _define_flags, _run, required=("path",), positional="path")
