"""Ending a command within the notice that a scheduler gives with SIGTERM."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

PREEMPTED = 75  # EX_TEMPFAIL: the exit status on which the launchers requeue
GRACE_SECONDS = 90.0  # the launchers ask for 120


@contextlib.contextmanager
def on_sigterm() -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether SIGTERM has come, so that the work can stop in order.

    One update, or the clustering before the first, may take longer than the notice. The process
    then ends without it. That harms nothing, since a checkpoint is only ever replaced whole.
    """
    asked, finished = threading.Event(), threading.Event()
    # Python's handlers wait until the main thread runs again, but this socket is told at once.
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        while (received := reader.recv(1)) and received[0] != signal.SIGTERM:
            pass
        if received and not finished.wait(GRACE_SECONDS):
            os.write(2, b"\nStopped in mid-update. The same command resumes from the checkpoint.\n")
            os._exit(PREEMPTED)

    handler = signal.signal(signal.SIGTERM, lambda *_: asked.set())
    descriptor = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield asked.is_set
    finally:
        finished.set()
        signal.set_wakeup_fd(descriptor)
        signal.signal(signal.SIGTERM, handler)
        writer.shutdown(socket.SHUT_WR)
        watcher.join()
        writer.close()
        reader.close()
