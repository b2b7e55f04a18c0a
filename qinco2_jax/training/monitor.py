"""What a run shows: a progress bar, metrics.jsonl, TensorBoard scalars and a profile."""

import contextlib
import importlib.util
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qinco2_jax.host.progress import bar
from qinco2_jax.storage import atomic, buckets
from qinco2_jax.training import hosts, results
from qinco2_jax.training.progress import Counters
from qinco2_jax.training.update import Report
from qinco2_jax.training.workdir import Workdir

_PROFILED_UPDATES = range(3, 8)  # counted from this process's first update, which compiles
_SCALARS_EVERY = 50  # updates


class Monitor:
    """Reports a run until `stack` closes.

    Args:
        stack: Closes the bar and the files.
        workdir: The run's, if this host writes there.
        done: The number of updates so far, and the progress that they have made.
        units: The factor from a normalised error to the data's MSE.
        show: Whether to show a bar.
        profile: Whether to capture a few updates.
    """

    def __init__(
        self,
        stack: contextlib.ExitStack,
        workdir: Workdir | None,
        done: tuple[int, float],
        units: float,
        show: bool,
        profile: bool,
    ) -> None:
        self._folder, self._done, self._units = workdir.path if workdir else None, done[0], units
        self._profiles = profile and workdir is not None
        self._board: Any = None
        self._latest: dict[str, Any] = {"samples": 0}
        self._timed_from, self._timed_samples, self._speed = time.monotonic(), 0, 0.0
        if workdir is not None:
            self._lines = results.read_metrics(folder := workdir.path, self._done)
            self._events = folder / "tensorboard"
            if buckets.is_url(folder):
                self._events = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                stack.callback(buckets.upload, self._events, folder / "tensorboard")
            if importlib.util.find_spec("tensorboardX"):
                from qinco2_jax.training.board import Board  # tensorboardX is slow to import

                self._board = Board(self._events, self._done + 1, workdir.settings())
                stack.callback(self._board.close)
            else:
                hosts.say("tensorboardX is not installed, so the curves go to metrics.jsonl alone.")
            self._publish(folder)
        self._profiler = stack.enter_context(contextlib.ExitStack())
        # The bar comes last, so that an error above is not printed on the bar's open line.
        form = "{l_bar}{bar}| {elapsed} spent, {remaining} left{postfix}"
        shape = {"total": 1.0, "initial": min(done[1], 1.0), "bar_format": form, "smoothing": 0}
        self._bar = stack.enter_context(bar(show, desc="Training", **shape))

    def advance(self, updates: int, batch_size: int, progress: float) -> None:
        """Notes that a batch has been sent to the devices, as the last of so many updates."""
        self._timed_samples += batch_size
        self._speed = self._timed_samples / (time.monotonic() - self._timed_from)
        if (own := updates - self._done) == 1:
            self._bar.unpause()  # the time that is left follows the speed without the compiling
        elif own == _PROFILED_UPDATES.start and self._profiles:
            self._profiler.enter_context(jax.profiler.trace(self._events))
        elif own == _PROFILED_UPDATES.stop:
            self._profiler.close()
        self._bar.update(max(0.0, min(progress, 1.0) - self._bar.n) * (1 - 1e-12))

    def update(self, counters: Counters, batch_size: int, report: Report) -> None:
        """Notes the report of the update that `counters` has just counted."""
        self._latest = {
            "samples": counters.updates * batch_size,
            "seconds": counters.seconds,
            "samples_per_second": self._speed,
            "loss": float(report.errors.steps.sum()),
            "preselector_loss": float(report.errors.preselector),
            "train_mse": counters.train_error * self._units,
            "gradient_norm": float(report.gradient_norm),
            "learning_rate": float(report.control.learning_rate),
            "mixing": float(report.control.mixing),
        }
        if counters.updates % _SCALARS_EVERY == 0 and self._board:
            self._board.add(self._latest, counters.updates)

    def validation(self, updates: int, whole: float, by_step: np.ndarray, **more: Any) -> None:
        """Records the errors of the whole code and of the network's steps."""
        mse, per_step = whole * self._units, (by_step * self._units).tolist()
        values = {"validation_mse": mse, "validation_mse_per_step": per_step} | more
        self._bar.set_postfix_str(f"validation MSE {mse:.6g}", refresh=False)
        if self._board:  # `update` may have sent it the rest
            self._board.add((self._latest if updates % _SCALARS_EVERY else {}) | values, updates)
        if self._folder is not None:
            self._lines.append({"step": updates} | self._latest | values)
            self._publish(self._folder)
        self._timed_from, self._timed_samples = time.monotonic(), 0

    def _publish(self, folder: Path) -> None:
        with atomic.open_atomic(folder / "metrics.jsonl") as file:
            file.writelines(json.dumps(line).encode() + b"\n" for line in self._lines)
        if buckets.is_url(folder):
            buckets.upload(self._events, folder / "tensorboard")
