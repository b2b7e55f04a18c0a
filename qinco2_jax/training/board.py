"""TensorBoard's file of scalars.

It is written in the caller's thread. tensorboardX's `SummaryWriter` has a thread of its own, which
dies at the first failed write, and then blocks its callers for ever.
"""

import time
from pathlib import Path

from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog

from qinco2_jax.errors import naming

_FLUSH_SECONDS = 10


class Board:
    """Writes a new event file in `folder`.

    TensorBoard then ignores what earlier files logged from `first_update` on, so a resumed run
    shows no update twice.
    """

    def __init__(self, folder: Path, first_update: int) -> None:
        self._folder, self._flushed_at = folder, time.monotonic()
        with naming(folder):
            folder.mkdir(parents=True, exist_ok=True)
            self._writer = EventsWriter(str(folder / "events"))
        self._write(step=first_update, session_log=SessionLog(status=SessionLog.START))

    def add(self, name: str, number: float, updates: int) -> None:
        """Notes one point of a curve."""
        self._write(step=updates, summary=summary.scalar(name, number))
        if time.monotonic() - self._flushed_at > _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        """Makes the points so far readable."""
        with naming(self._folder):
            self._writer.flush()
        self._flushed_at = time.monotonic()

    def close(self) -> None:
        """Flushes, and closes the file."""
        with naming(self._folder):
            self._writer.close()

    def _write(self, **fields: object) -> None:
        with naming(self._folder):
            self._writer.write_event(Event(wall_time=time.time(), **fields))
