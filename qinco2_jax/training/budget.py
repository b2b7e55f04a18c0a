"""How many rows the fits around a run can afford within `max_seconds`."""

import jax

from qinco2_jax.codec.model import Model

_CPU_FLOPS = 4e10  # operations a second of k-means or encoding on two slow cores
_FLOP_A_PARAMETER = 8  # for each row: encoding at a low effort, decoding, and the fit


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
