"""What a run shows: a progress bar, metrics.jsonl, TensorBoard scalars and a profile."""

import contextlib
import datetime
import importlib.util
import json
import logging
import tempfile
import time
from pathlib import Path
from typing import Any

import jax

from qinco2_jax.errors import naming
from qinco2_jax.host.progress import bar
from qinco2_jax.storage import atomic, buckets, places
from qinco2_jax.training import hosts

_log = logging.getLogger(__name__)

_PROFILED_UPDATES = range(3, 8)  # counted from this process's first update, which compiles
_TIMED_UPDATES = range(5, 17)  # by then the host is as far ahead of the device as it gets
_WITH_VALIDATION = 1.1


class Monitor:
    """Reports a run's progress from `first_update` on. Without a folder or a bar, it only logs."""

    def __init__(
        self, folder: Path | None, first_update: int, progress: float, show: bool, profile: bool
    ) -> None:
        self._folder, self._first_update = folder, first_update
        self._profiles, self._profiler = profile and folder is not None, contextlib.ExitStack()
        self._board: Any = None
        self._timed_from, self._cleanup = (0.0, 0.0), contextlib.ExitStack()
        if folder is not None:
            self._lines = _lines_up_to(folder / "metrics.jsonl", first_update)
            self._events = folder / "tensorboard"
            if buckets.is_url(folder):
                self._events = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
            if importlib.util.find_spec("tensorboardX"):
                from qinco2_jax.training.board import Board  # tensorboardX is slow to import

                self._board = Board(self._events, first_update + 1)
            else:
                self.say("tensorboardX is not installed, so the curves go to metrics.jsonl alone.")
            self._publish()
        # The bar comes last, so that an error above is not printed on the bar's open line.
        self._bar = bar(
            show,
            total=1.0,
            initial=min(progress, 1.0),
            desc="Training",
            bar_format="{l_bar}{bar}| {elapsed} spent, {remaining} left{postfix}",
        )

    def say(self, text: str) -> None:
        """Logs a line, on one host only."""
        if hosts.is_leader():
            _log.info(text)

    def advance(self, updates: int, progress: float) -> None:
        """Notes that this many updates are done."""
        if updates - self._first_update == _TIMED_UPDATES.start:
            self._timed_from = time.monotonic(), progress
        elif updates - self._first_update == _TIMED_UPDATES.stop and progress > self._timed_from[1]:
            pace = (time.monotonic() - self._timed_from[0]) / (progress - self._timed_from[1])
            left = datetime.timedelta(seconds=round(_WITH_VALIDATION * pace * (1 - progress)))
            self.say(f"At this speed, the rest should take about {left}.")
        self._bar.update(max(0.0, min(progress, 1.0) - self._bar.n) * (1 - 1e-12))
        if self._profiles and updates - self._first_update == _PROFILED_UPDATES.start:
            self._profiler.enter_context(jax.profiler.trace(self._events))
        elif updates - self._first_update == _PROFILED_UPDATES.stop:
            self._profiler.close()

    def scalars(self, updates: int, values: dict[str, Any]) -> None:
        """Sends numbers, and lists of a number for each column of the code, to TensorBoard."""
        for name, value in values.items() if self._board else ():
            for column, number in enumerate(value) if isinstance(value, list) else [("", value)]:
                self._board.add(f"{name}/{column}".rstrip("/"), number, updates)

    def epoch(self, updates: int, values: dict[str, Any]) -> None:
        """Records a validation."""
        self._bar.set_postfix_str(f"validation MSE {values['validation_mse']:.6g}", refresh=False)
        self.scalars(updates, values)
        if self._folder is not None:
            self._lines.append(json.dumps({"step": updates} | values).encode() + b"\n")
            self._publish()

    def close(self) -> None:
        """Flushes everything."""
        self._bar.close()
        self._profiler.close()
        with self._cleanup:
            if self._board is not None:
                self._board.close()
            self._upload_events()

    def _publish(self) -> None:
        assert self._folder is not None
        with atomic.open_atomic(self._folder / "metrics.jsonl") as file:
            file.writelines(self._lines)
        if self._board is not None:
            self._board.flush()
        self._upload_events()

    def _upload_events(self) -> None:
        if self._folder is not None and buckets.is_url(self._folder):
            buckets.upload(self._events, self._folder / "tensorboard")


def _lines_up_to(path: Path, updates: int) -> list[bytes]:
    """Returns the lines of the metrics file up to this update.

    Later lines are dropped, since a resumed run makes those updates again.
    """
    kept = []
    with naming(path):
        text = path.read_bytes() if updates and places.exists(path) else b""
    for line in text.splitlines(keepends=True):
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if line.endswith(b"\n") and json.loads(line)["step"] <= updates:
                kept.append(line)
    return kept
