"""What a thing was made from, as a record that is stored with it and compared whole.

A record is a dict of JSON values, which may be records themselves.
"""

from collections.abc import Mapping
from typing import Any

from qinco2_jax.errors import InputError

Origin = dict[str, Any]


def differences(recorded: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Names each fact that differs. Older releases recorded less, so one that is lacking passes."""
    found = []
    for name in (name for name in recorded if name in now):
        was, new = recorded[name], now[name]
        if isinstance(was, Mapping) and isinstance(new, Mapping):
            found += [f"{name} {text}" for text in differences(was, new)]
        elif was != new:
            found.append(f"{name} was {was}, is now {new}".replace("None", "none"))
    return found


def check(recorded: Mapping[str, Any], now: Mapping[str, Any], fault: str, remedy: str) -> None:
    """Refuses two things that do not belong together, and names the first differences."""
    if found := differences(recorded, now):
        more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
        raise InputError(f"{fault}: {'; '.join(found[:5])}{more}. {remedy}")


def in_full(first: Origin, second: Origin) -> tuple[Origin, Origin]:
    """Both records with the same names, so that a lacking fact counts as a difference."""
    names = dict.fromkeys(first | second)
    return names | first, names | second
