"""Progress bars, which in a log file become a line now and then."""

import contextlib
import importlib.util
import sys
import time
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_SECONDS_BETWEEN_LINES = 30


def bar(show: bool = True, **options: Any) -> "tqdm":
    """A tqdm bar with these options."""
    from tqdm.auto import tqdm

    is_watched = (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not is_watched:
        options |= {"file": types.SimpleNamespace(write=_as_line), "miniters": 0, "ascii": True}
        options |= dict.fromkeys(("mininterval", "maxinterval"), _SECONDS_BETWEEN_LINES)
    return tqdm(disable=not show, **{"mininterval": 1} | options)


@contextlib.contextmanager
def counting_rows(
    total: int, label: str, show: bool, done: int = 0
) -> Iterator[Callable[[int], Any]]:
    """Gives a function that counts rows on a bar, which appears after two seconds.

    A job of one block makes none, and neither does a server that has only NumPy.
    """
    due, shown = time.monotonic() + 2, None

    def count(rows: int) -> None:
        nonlocal done, shown
        done += rows
        if shown is not None:
            shown.update(rows)
        elif show and done < total and importlib.util.find_spec("tqdm"):
            delay = max(0, due - time.monotonic())
            shown = bar(total=total, initial=done, desc=label, unit=" rows", delay=delay)

    try:
        yield count
    finally:
        if shown is not None:
            shown.close()


def say(line: str) -> None:
    """Prints a line on standard error, above any bar."""
    from tqdm.auto import tqdm

    tqdm.write(line, file=sys.stderr)


def _as_line(state: str) -> None:
    """Gives each state of a bar its own line, since a cluster's log shows only whole lines."""
    if line := state.replace("\x1b[A", "").strip():
        print(line, file=sys.stderr, flush=True)
