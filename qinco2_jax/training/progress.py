"""How far a run has come."""

import dataclasses

from qinco2_jax.training.config import Recipe

_RECENT_SAMPLES = 2048


@dataclasses.dataclass
class Counters:
    """The part of a checkpoint that is not arrays."""

    updates: int = 0
    epoch: int = 0
    seconds: float = 0.0
    train_error: float = 0.0  # a running mean
    step_weights: list[float] = dataclasses.field(default_factory=list)
    codeword_gain: float = 1.0
    # The rest is the tuned recipe's.
    mixing: float = 0.0
    residual_sizes: list[float] = dataclasses.field(default_factory=list)
    start_error: float | None = None  # before any update. Checkpoints before version 3 lack it.
    rate_share: float = 1.0  # the learning rate's factor, which `tuned.adapt` lowers

    def count_update(self, error: float, batch_size: int) -> None:
        """Notes an update whose batch had this error."""
        self.updates += 1
        weight = max(1 / self.updates, min(1.0, batch_size / _RECENT_SAMPLES))
        self.train_error += weight * (error - self.train_error)


class Clock:
    """A run's progress, from 0 to 1, by its samples or its time, whichever is further.

    The time that is left at the second update, when compiling is over, serves for the rest.
    """

    def __init__(self, recipe: Recipe, done: Counters) -> None:
        self._recipe, self._times = recipe, list[float]()
        shares: list[tuple[float, float]] = [(done.updates * recipe.batch_size, recipe.max_samples)]
        shares += [] if recipe.max_seconds is None else [(done.seconds, recipe.max_seconds)]
        self.first = max(part / whole if whole else 1.0 for part, whole in shares)

    def progress(self, updates: float, seconds: float) -> float:
        """The progress after so many updates and seconds."""
        by_samples = updates * self._recipe.batch_size / self._recipe.max_samples
        if (budget := self._recipe.max_seconds) is None:
            return by_samples
        self._times = [*self._times, seconds][:2]
        since = self._times[-1]
        share = 1.0 if seconds >= budget else (seconds - since) / (budget - since)
        return max(by_samples, 1 - (1 - self.first) * (1 - share))
