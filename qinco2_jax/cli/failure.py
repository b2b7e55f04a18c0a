"""How a command ends when it cannot do its work. This needs none of the dependencies."""

import sys
from typing import NoReturn


def fail(message: str, status: int = 1) -> NoReturn:
    """Ends the program with a message."""
    print(message, file=sys.stderr, flush=True)
    raise SystemExit(status)
