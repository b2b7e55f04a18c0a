"""Progress bars, which in a log file become a line now and then."""

import sys
from typing import Any

from tqdm.auto import tqdm

_SECONDS_BETWEEN_LINES = 30


class _Lines:
    """Standard error, where each state of a bar gets a line instead of overwriting the last."""

    def write(self, text: str) -> None:
        if line := text.replace("\x1b[A", "").strip():
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Every line has been flushed already."""


def bar(show: bool = True, **options: Any) -> tqdm:
    """A tqdm bar with these options."""
    is_watched = (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not is_watched:
        options |= {"file": _Lines(), "miniters": 0, "ascii": True}
        options |= dict.fromkeys(("mininterval", "maxinterval"), _SECONDS_BETWEEN_LINES)
    return tqdm(disable=not show, **{"mininterval": 1} | options)


def say(line: str) -> None:
    """Prints a line on standard error, above any bar."""
    tqdm.write(line, file=sys.stderr)
