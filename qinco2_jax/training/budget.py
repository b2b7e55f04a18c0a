"""How many rows a fit can afford, when it shares `max_seconds` with training."""

import jax

from qinco2_jax.codec.model import Model

_CPU_FLOPS = 4e10  # of k-means or encoding on two slow cores
_FLOP_A_PARAMETER = 8  # for each row: encoding at a low effort, decoding, and the fit


def affordable_rows(wanted: int, least: int, flop_a_row: float, max_seconds: float | None) -> int:
    """As many of `wanted` as a slow machine does in a tenth of the time, or else `least`."""
    if max_seconds is None:
        return wanted
    speed = _CPU_FLOPS if jax.default_backend() == "cpu" else 100 * _CPU_FLOPS
    return min(wanted, max(least, int(max_seconds / 10 * speed / flop_a_row)))


def rows_to_encode(model: Model, wanted: int, least: int, max_seconds: float | None) -> int:
    """`affordable_rows` for a fit to what `model` makes of them."""
    return affordable_rows(wanted, least, _FLOP_A_PARAMETER * model.num_parameters, max_seconds)
