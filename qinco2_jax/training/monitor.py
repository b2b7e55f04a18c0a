"""What a run shows: a progress bar, metrics.jsonl, TensorBoard scalars and a profile."""

import contextlib
import datetime
import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
from tqdm.auto import tqdm

from qinco2_jax.storage import atomic

_PROFILED_UPDATES = range(3, 8)  # counted from this process's first, which compiles
_TIMED_UPDATES = range(2, 14)
_WITH_VALIDATION = 1.1


class Monitor:
    """Reports from `first_update` on. With no folder and no bar it does nothing."""

    def __init__(
        self, folder: Path | None, first_update: int, progress: float, show: bool, profile: bool
    ) -> None:
        self._folder, self._first_update = folder, first_update
        self._profiles, self._profiler = profile and folder is not None, contextlib.ExitStack()
        self._board: Any = None
        self._timed_from = 0.0, 0.0
        self._bar = tqdm(
            total=1.0,
            initial=min(progress, 1.0),
            desc="Training",
            bar_format="{l_bar}{bar}| {elapsed} spent, {remaining} left{postfix}",
            mininterval=1,
            disable=not show,
        )
        if folder is not None:
            import tensorboardX

            _drop_later_lines(folder / "metrics.jsonl", first_update)
            self._board = tensorboardX.SummaryWriter(
                str(folder / "tensorboard"), purge_step=first_update + 1, flush_secs=10
            )

    def say(self, text: str) -> None:
        """Prints a line above the bar, if there is one."""
        if not self._bar.disable:
            self._bar.write(text, file=sys.stderr)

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
            self._profiler.enter_context(jax.profiler.trace(f"{self._folder}/tensorboard"))
        elif updates - self._first_update == _PROFILED_UPDATES.stop:
            self._profiler.close()

    def scalars(self, updates: int, values: dict[str, Any]) -> None:
        """Sends numbers, and lists of a number for each column of the code, to TensorBoard."""
        for name, value in values.items() if self._board else ():
            for column, number in enumerate(value) if isinstance(value, list) else [("", value)]:
                self._board.add_scalar(f"{name}/{column}".rstrip("/"), number, updates)

    def epoch(self, updates: int, values: dict[str, Any]) -> None:
        """Records a validation."""
        self._bar.set_postfix_str(f"validation MSE {values['validation_mse']:.6g}", refresh=False)
        self.scalars(updates, values)
        if self._folder is not None:
            with (self._folder / "metrics.jsonl").open("a") as file:
                file.write(json.dumps({"step": updates} | values) + "\n")

    def close(self) -> None:
        """Flushes everything."""
        self._profiler.close()
        self._bar.close()
        if self._board is not None:
            self._board.close()


def _drop_later_lines(path: Path, updates: int) -> None:
    """Forgets what was logged after the checkpoint, since it will be done again."""
    lines = path.read_bytes().splitlines(keepends=True) if path.exists() and updates else []
    with atomic.open_atomic(path) as file:
        for line in lines:
            with contextlib.suppress(ValueError, KeyError, TypeError):
                if line.endswith(b"\n") and json.loads(line)["step"] <= updates:
                    file.write(line)
