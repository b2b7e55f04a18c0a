"""Time, counted from operations: how long work will take, and what fits in `max_seconds`."""

import time

import jax
import jax.numpy as jnp

from qinco2_jax.codec.model import Model
from qinco2_jax.codec.network import matmul

_CPU_FLOPS = 4e10  # operations a second of k-means or encoding on two slow cores
_FLOP_A_PARAMETER = 8  # for each row: encoding at a low effort, decoding, and the fit
_EFFICIENCY = 0.45  # the share of a large product's speed that our programs sustain
_COMPILING_SECONDS = 15
_CHAIN = 4


def affordable_rows(wanted: int, least: int, flop_a_row: float, max_seconds: float | None) -> int:
    """Returns how many rows a slow machine can process in a tenth of `max_seconds`.

    The result is raised to `least`, and then capped at `wanted`. Without a budget it is `wanted`.
    """
    if max_seconds is None:
        return wanted
    speed = _CPU_FLOPS if jax.default_backend() == "cpu" else 100 * _CPU_FLOPS
    return min(wanted, max(least, int(max_seconds / 10 * speed / flop_a_row)))


def rows_to_encode(model: Model, wanted: int, least: int, max_seconds: float | None) -> int:
    """Returns `affordable_rows` for rows that `model` must encode and decode for a fit."""
    return affordable_rows(wanted, least, _FLOP_A_PARAMETER * model.num_parameters, max_seconds)


def product_speed(precision: str) -> float:
    """Times a large matrix product on one device, and returns its operations a second."""
    side = 512 if jax.default_backend() == "cpu" else 4096
    square, times = jnp.ones((side, side), precision), []
    for _ in range(6):
        start = time.perf_counter()
        _products(square).block_until_ready()
        times.append(time.perf_counter() - start)
    return 2 * _CHAIN * side**3 / min(times)


@jax.jit
def _products(square: jax.Array) -> jax.Array:
    """Chains several products, since an accelerator does one in about the overhead of a call."""
    result, name = square, square.dtype.name
    for _ in range(_CHAIN):
        result = matmul(result, square, name, name)
    return result


def seconds_for(megaflop: float, devices: int) -> float:
    """How long so many operations take on this machine, if they are all in float32."""
    return _COMPILING_SECONDS + 1e6 * megaflop / (_EFFICIENCY * product_speed("float32") * devices)


def in_words(seconds: float) -> str:
    """A duration, such as "about 3 hours"."""
    unit, size = next(
        (unit, size)
        for unit, size in (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1))
        if seconds >= 2 * size or size == 1
    )
    count = max(1, round(seconds / size))
    return f"about {count:,} {unit}{'s' * (count > 1)}"
