"""How much mixing a run needs, from how far its training vectors are ahead of validation."""

_TOLERATED_GAP = 0.08
_GAIN = 1.0
_MAX_MIXING = 0.5


def adapt(mixing: float, held_out: float, seen: float) -> float:
    """The next epoch's mixing, given the error on held-out vectors and on training vectors."""
    gap = 1 - seen / held_out if held_out > 0 else 0.0
    return float(min(max(mixing + _GAIN * (gap - _TOLERATED_GAP), 0.0), _MAX_MIXING))
