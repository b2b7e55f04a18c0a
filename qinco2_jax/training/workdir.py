"""A run's folder.

run.json        the model, its origin and its score, the data, and the recipe with its history
checkpoint/     all that is needed to resume
best/           the model with the lowest validation error so far
flags.txt       the command's flags, as a flagfile
metrics.jsonl   one line for each epoch
tensorboard/
"""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax import __version__, origins
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, check_network, fingerprint
from qinco2_jax.errors import Absent, Damaged
from qinco2_jax.host.metrics import coded_for
from qinco2_jax.storage import atomic, kinds, places
from qinco2_jax.storage.own import manifest, models, snapshots, trees
from qinco2_jax.training import results
from qinco2_jax.training.progress import Counters

TO_GO_ON = "Raise max_samples or max_seconds to go on, or choose a new workdir."
# These fix the split, the order of the data and the optimiser's state.
# The rest may change until the run has finished.
_FIXED_SETTINGS = ("seed", "batch_size", "optimizer", "validation_size", "validation_rows")
_STORED_NAMES = {"updates": "step", "residual_sizes": "step_sizes"}


def begun_run(folder: Path) -> dict[str, Any] | None:
    """The record of the run in a folder, if that run has saved anything."""
    if not places.exists(folder / "run.json"):
        return None
    record = manifest.read(folder / "run.json", "run")
    saved = folder / "checkpoint", folder / models.BEST_MODEL
    return None if all(map(kinds.is_vacant, saved)) else record


class Workdir:
    """A run's folder. Only the leading host uses it, so the hosts need no shared file system."""

    def __init__(self, path: atomic.PathLike) -> None:
        self.path = atomic.resolve(path)
        self._checkpoint = self.path / "checkpoint"
        self._record: dict[str, Any] | None = None
        self._best: tuple[str, str | None] | None = None  # the fingerprint and metric of best/

    def claim(self, stack: contextlib.ExitStack) -> dict[str, Any] | None:
        """Takes the folder until `stack` closes, and returns the record of a run that has begun."""
        atomic.check_output(self.path, folder=True)
        is_local = not places.backend(self.path).IS_REMOTE
        if is_local and not places.exists(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_if_empty, self.path)
        busy = f"Another process is training in {self.path}. Wait for it."
        stack.enter_context(places.backend(self.path).locked_folder(self.path, busy))
        self._record = begun_run(self.path)
        kinds.check_replaceable(self.path, "run")
        for leftover in self.path.glob("**/.*.qinco2-tmp-*") if is_local else []:
            atomic.remove(leftover)  # the lock shows that none is in use
        return self._record

    def open_run(self, run: dict[str, Any], flags: str | None) -> None:
        """Records a new run, or checks that it is the earlier one. It also tests saving."""
        if self._record is not None:
            self.check_same(run)
            run["recipe"]["start"] = self._record["recipe"].get("start")
        with atomic.temporary(self.path / "trial") as trial:
            snapshots.write(trial, "checkpoint", {}, {"values": np.arange(3.0)})
        self._asked = run, flags
        if self._record is None:
            self.record_settings(0)

    def record_settings(self, update: int) -> None:
        """Notes that the settings of `open_run` hold from this update on.

        `recipe` has the newest settings. In `history`, each entry has those that it changed.
        """
        (run, flags), history, before = self._asked, list[dict[str, Any]](), dict[str, Any]()
        if self._record is not None and update:
            unrecorded = [{"from_update": 0, "recipe": self._record["recipe"]}]
            # Updates after the checkpoint were lost, and with them any settings that they began.
            history = [
                e for e in self._record.get("history", unrecorded) if e["from_update"] < update
            ]
        for entry in history:
            before |= entry["recipe"]
        changed = {name: v for name, v in run["recipe"].items() if (name, v) not in before.items()}
        changed.pop("start", None)
        if changed or not history or history[-1].get("version") != __version__:
            history.append({"from_update": update, "version": __version__, "recipe": changed})
        self._record = run | {"history": history, "finished": False}
        self.amend_recipe()
        if flags is not None:
            with atomic.open_atomic(self.path / "flags.txt") as file:
                file.write(flags.encode(errors="surrogateescape"))

    def amend_recipe(self, **facts: Any) -> None:
        """Adds to the record what the run decided once it had seen the data."""
        assert self._record is not None
        self._record["recipe"] |= facts
        manifest.write(self.path / "run.json", "run", self._record)

    def read_progress(self) -> dict[str, Any] | None:
        """The checkpoint's counters, if there is a checkpoint."""
        if kinds.is_vacant(self._checkpoint):
            return None
        progress = snapshots.read_record(self._checkpoint, "checkpoint")["progress"]
        names = {stored: name for name, stored in _STORED_NAMES.items()}
        progress = {names.get(name, name): value for name, value in progress.items()}
        return {name: progress[name] for name in progress.keys() & vars(Counters())}

    def read_arrays(self, like: Any) -> Any:
        """The checkpoint's arrays."""
        arrays = snapshots.read(self._checkpoint, "checkpoint")[1]
        return trees.filled(like, arrays, self._checkpoint)

    def read_best(self, like: Model) -> Model | None:
        """The model in best/, with the config of `like`. None if it is absent or damaged."""
        path = self.path / models.BEST_MODEL
        with contextlib.suppress(Absent, Damaged):
            if places.exists(snapshots.record_path(path, "model")):
                model = models.load(path)
                held, asked = (_spelled_out(vars(m.config) | {"dim": m.dim}) for m in (model, like))
                origins.check(held, asked, f"{path} is another run's model", "Move it elsewhere.")
                model = dataclasses.replace(model, config=like.config)
                self._best = fingerprint(model), model.metric
                return dataclasses.replace(model, metric=None)
        return None

    def save_checkpoint(self, progress: dict[str, Any], arrays: Any) -> None:
        """Replaces the checkpoint."""
        progress = {_STORED_NAMES.get(name, name): value for name, value in progress.items()}
        snapshots.write(self._checkpoint, "checkpoint", {"progress": progress}, arrays)

    def save_best(self, model: Model, mse: float, finished: bool) -> None:
        """Replaces the best model, unless it is this one, and records how the run stands."""
        assert self._record is not None
        if (new := (fingerprint(model), model.metric)) != self._best:
            models.save(model, self.path / models.BEST_MODEL)
        elif "validation_mse" in self._record and self._record.get("finished") == finished:
            return
        self._best = new
        self._record |= {"validation_mse": mse, "finished": finished}
        self.amend_recipe()

    def settings(self) -> dict[str, Any]:
        """The run's settings, under the names of their flags."""
        assert self._record is not None
        return results.settings_of(self._record)

    def check_same(self, run: dict[str, Any]) -> None:
        """Refuses a run that is not the one that has begun here."""
        if (earlier := self._record) is not None:
            remedy = "Restore the settings to resume it, or choose a new workdir."
            fault = f"{self.path} holds a different run"
            origins.check(_identity(earlier), _identity(run), fault, remedy)
            config, dim = ModelConfig(**run["model"]), run["data"]["dimension"]
            check_network(config, dim, earlier, self.path)

    def check_finished(self, start: str | None) -> None:
        """Refuses settings other than those with which the run has finished."""
        assert self._record is not None
        asked = self._asked[0]["recipe"] | ({"start": start} if start else {})
        fault = f"{self.path} holds a run that has finished with other settings"
        origins.check(self._record["recipe"], asked, fault, TO_GO_ON)


def _identity(run: dict[str, Any]) -> origins.Origin:
    """The part of a run's record that may not change."""
    return {
        "model": _spelled_out(run["model"]),
        "metric": coded_for(run.get("metric")),
        "the initial model's fingerprint": run.get("initial_model"),
        "the validation data's fingerprint": run.get("validation_data"),
        "data": run["data"],
        "recipe": {name: run["recipe"][name] for name in _FIXED_SETTINGS},
    }


def _spelled_out(model: dict[str, Any]) -> dict[str, Any]:
    """A model's config, with the fields that it leaves open or that older records lack."""
    steps = model.get("network_steps") or model["num_steps"]
    return model | {"network_steps": steps, "network": model.get("network")}


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
