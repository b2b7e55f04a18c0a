"""What a row of the benchmark is."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from feature_cases.inputs import Inputs

Call = Callable[[], Any]
Calls = Sequence[Any]  # ours, and then the peer's calls or a floor's seconds, which are added up
Make = Callable[[Inputs, int], Calls]


@dataclasses.dataclass(frozen=True)
class Case:
    """One feature through one interface.

    Attributes:
        name: The public names that it calls and, after a colon, how.
        beside: The peer or the floor.
        sizes: The rows of the small and of the large input, or of the only one.
        make: Prepares the calls for so many rows.
        repeats: False for what a user does once, so that only the first call counts.
    """

    name: str
    beside: str
    sizes: tuple[int, ...]
    make: Make
    repeats: bool

    @property
    def public_names(self) -> list[str]:
        """Those that it covers."""
        return self.name.partition(":")[0].split(", ")


CASES: dict[str, Case] = {}


def case(name: str, beside: str, *sizes: int, repeats: bool = True) -> Callable[[Make], Make]:
    """A decorator that adds a row."""

    def add(make: Make) -> Make:
        CASES[name] = Case(name, beside, sizes, make, repeats)
        return make

    return add


def in_turn(*calls: Call) -> Call:
    """One call that makes all of these."""
    return lambda: [call() for call in calls]


def peak_bytes(process: int | str) -> int:
    """The most memory that a running process has held."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[1]) if found else 0
