"""Upper bounds on sizes, set above any real use, so that a typo fails at once."""

import numbers
from collections.abc import Container

from qinco2_jax.errors import InputError

MAX_DIM = 65_536
MAX_ROTATED_DIM = 8192  # beyond it, finding the principal axes takes too long
MAX_PRODUCT_DIM = 16_384  # beyond it, the principal axes of product codes take over 8 GB to find
MAX_CODEBOOK_SIZE = 65_536
MAX_STEPS = 4096
MAX_NETWORK_STEPS = 256
MAX_BLOCKS = 256
MAX_LISTS = 2**26
MAX_PARAMETERS = 2**33
MAX_BEAM_SIZE = 65_536
MAX_CANDIDATES = 2**24  # (hypothesis, codeword) pairs that one step of one vector ranks
MAX_NEIGHBORS = 2**24
MAX_LENGTH = 4e18  # of a vector in an index, whose squared distances must fit in float32
MIN_SPREAD = 1e-16  # of an index's values, so that float32 holds the squares of their codes' errors
MAX_RESULTS = 2**31  # queries times k, in one call


def check_int(name: str, value: object, low: int, high: int | None = None) -> int:
    """Returns `value` as an int, or refuses it if it is no integer in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a Python integer, not {value!r}.")
    number = int(value)
    if number < low:
        raise InputError(f"{name} must be at least {low:,}, not {number:,}.")
    if high is not None and number > high:
        raise InputError(f"{name} must be at most {high:,}, not {number:,}.")
    return number


def check_float(name: str, value: object, low: float, high: float) -> float:
    """Returns `value` as a float, or refuses it if it is no number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a Python number, not {value!r}.")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {value}.")
    return float(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuses a value that is not among `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def check_fields(config: object, rules: dict[str, tuple], optional: Container[str]) -> None:
    """Checks a frozen dataclass. A rule is a field's choices, or its lowest and highest value."""
    for name, rule in rules.items():
        if (value := getattr(config, name)) is None and name in optional:
            continue
        if isinstance(rule[0], str):
            check_choice(name, value, rule)
        else:
            check = check_float if isinstance(rule[1], float) else check_int
            object.__setattr__(config, name, check(name, value, *rule))
