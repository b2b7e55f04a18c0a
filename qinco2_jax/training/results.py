"""What a workdir says of its run: the settings, the curve and the score."""

import contextlib
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from qinco2_jax.codec.plan import WIDTHS
from qinco2_jax.errors import naming
from qinco2_jax.storage import places
from qinco2_jax.storage.own import manifest


class Result(NamedTuple):
    """A run so far. Equal values of `validation_rows` mean that two runs had the same ones."""

    settings: dict[str, Any]
    curve: list[dict[str, Any]]
    validation_rows: str
    validation_mse: float
    samples: int
    seconds: float
    finished: bool


def read(folder: Path) -> Result | None:
    """The result in a folder, if it is a workdir whose run has been validated."""
    if not places.is_folder(folder) or not places.exists(folder / "run.json"):
        return None
    record = manifest.read(folder / "run.json", "run")
    if not (curve := read_metrics(folder, math.inf)):
        return None
    recipe, samples, seconds = record["recipe"], curve[-1]["samples"], curve[-1].get("seconds", 0.0)
    mse = record.get("validation_mse", min(point["validation_mse"] for point in curve))
    # An older run's record says neither which rows it held out nor whether it has finished.
    choice = [record["data"], record.get("metric"), record.get("rows")]
    choice += [recipe[name] for name in ("seed", "validation_size", "validation_rows")]
    rows = record["validation_fingerprint"] if record.get("splits_by_family") else repr(choice)
    has_ended = samples >= recipe["max_samples"] or seconds >= (recipe["max_seconds"] or math.inf)
    finished = record.get("finished", has_ended)
    return Result(settings_of(record), curve, rows, mse, samples, seconds, finished)


def settings_of(record: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, under the names of their flags. Fingerprints stand for the inputs."""
    recipe = dict(record["recipe"])
    encoding = recipe.pop("encoding", None) or recipe.pop("search")  # its name in version 1
    recipe["recipe"] = recipe.pop("name", "tuned")
    inputs = {name: record.get(name) for name in ("metric", "initial_model", "validation_data")}
    inputs["train_data"] = "{rows}x{dimension}:{checksum:08x}".format(**record["data"])
    beam = {name: encoding[name] for name in (*WIDTHS, "precision")}
    # A run that was extended, or given another rate, is not one that had these from its start.
    history = record.get("history", [])  # a name that its first entry lacks is a newer release's
    changes = [e["from_update"] for e in history if e["recipe"].keys() & history[0]["recipe"]]
    changed_at = max(changes, default=0) * recipe["batch_size"] or None
    return record["model"] | recipe | beam | inputs | {"changed_at_sample": changed_at}


def read_metrics(folder: Path, updates: float) -> list[dict[str, Any]]:
    """The whole lines of a workdir's metrics, up to this update. A resumed run repeats the rest."""
    kept, path = [], folder / "metrics.jsonl"
    with naming(path):
        text = path.read_bytes() if updates and places.exists(path) else b""
    for line in text.splitlines():
        with contextlib.suppress(ValueError, KeyError, TypeError):
            values = json.loads(line)
            if values["step"] <= updates and values.keys() >= {"samples", "validation_mse"}:
                kept.append(values)
    return kept
