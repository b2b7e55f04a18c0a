"""How far a run has come: its counters, and its clock."""

import dataclasses

_RECENT_SAMPLES = 2048


@dataclasses.dataclass
class Counters:
    """The part of a checkpoint that is not arrays."""

    updates: int = 0
    epoch: int = 0
    seconds: float = 0.0
    mixing: float = 0.0
    train_error: float = 0.0  # a running mean
    step_weights: list[float] = dataclasses.field(default_factory=list)
    residual_sizes: list[float] = dataclasses.field(default_factory=list)
    codeword_gain: float = 1.0
    start_error: float | None = None  # before any update. Checkpoints before version 3 lack it.
    rate_share: float = 1.0  # the learning rate's factor, which `corrected_rate` lowers
    best_error: float = float("inf")
    final_error: float | None = None  # of the best model, once it has been completed
    encoding: str = ""  # the options that measured `best_error`

    def count_update(self, error: float, batch_size: int) -> None:
        """Notes an update whose batch had this error."""
        self.updates += 1
        weight = max(1 / self.updates, min(1.0, batch_size / _RECENT_SAMPLES))
        self.train_error += weight * (error - self.train_error)


class Clock:
    """Progress against a time budget. It starts at the second update, once compiling is over."""

    def __init__(self, budget: float | None, progress: float) -> None:
        self._budget, self._first, self._times = budget, progress, list[float]()

    def progress(self, seconds: float) -> float:
        if self._budget is None:
            return 0.0
        if seconds >= self._budget:
            return 1.0
        self._times = [*self._times, seconds][:2]
        since = self._times[-1]
        return self._first + (1 - self._first) * (seconds - since) / (self._budget - since)
