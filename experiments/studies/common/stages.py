"""The time and memory of one stage of a large build. Memory is read from /proc, on Linux."""

import ctypes
import gc
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import measuring
from common.runner import Row

COLUMNS = ("step", "vectors", "seconds", "core_seconds", "peak_MB", "file_MB")


def _own_bytes() -> int:
    return 1024 * int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def watched(step: str, vectors: int, function: Callable[[], Any]) -> tuple[Row, Any]:
    """A row with a call's time and the process's most memory, and the call's result.

    The memory leaves out the pages of mapped files.
    """
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # so that memory which is free does not count
    seen, done = [_own_bytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            seen.append(_own_bytes())

    (watcher := threading.Thread(target=watch)).start()
    start = time.process_time()
    try:
        seconds, result = measuring.timed(function)
    finally:
        done.set()
        watcher.join()
    row = {"step": step, "vectors": vectors, "seconds": seconds}
    row |= {"core_seconds": time.process_time() - start, "peak_MB": max(*seen, _own_bytes()) / 1e6}
    return row, result
