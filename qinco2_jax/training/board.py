"""TensorBoard's file of scalars.

It is written in the caller's thread. tensorboardX's `SummaryWriter` has a thread of its own, which
dies at the first failed write, and then blocks its callers for ever.
"""

import time
from pathlib import Path
from typing import Any

from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import Summary
from tensorboardX.summary import hparams

from qinco2_jax.errors import naming


class Board:
    """Writes a new event file in `folder`, which begins with the run's settings.

    TensorBoard then ignores what earlier files logged from `first_update` on, so a resumed run
    shows no update twice.
    """

    def __init__(self, folder: Path, first_update: int, settings: dict[str, Any]) -> None:
        self._folder = folder
        with naming(folder):
            folder.mkdir(parents=True, exist_ok=True)
            self._writer = EventsWriter(str(folder / "events"))
        self._write(step=first_update, session_log=SessionLog(status=SessionLog.START))
        shown = {name: "none" if value is None else value for name, value in settings.items()}
        self._write(step=first_update, summary=hparams(shown, {})[1])

    def add(self, values: dict[str, Any], updates: int) -> None:
        """Notes a point of each curve. A list has a number for each column of the code."""
        points = [
            Summary.Value(tag=f"{name}/{column}".rstrip("/"), simple_value=number)
            for name, value in values.items()
            for column, number in (enumerate(value) if isinstance(value, list) else [("", value)])
        ]
        self._write(step=updates, summary=Summary(value=points))

    def close(self) -> None:
        """Flushes, and closes the file."""
        with naming(self._folder):
            self._writer.close()

    def _write(self, **fields: object) -> None:
        with naming(self._folder):
            self._writer.write_event(Event(wall_time=time.time(), **fields))
            self._writer.flush()
