"""The best model of a run so far, judged by the whole code's error on validation."""

import dataclasses
from collections.abc import Callable

import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.training import hosts, tuned
from qinco2_jax.training.validation import Validator

_NOISE = 1.02  # a harmless change may score 2% worse, by near ties or by suiting a wider beam
_ROUNDING_COST = 1.002  # beyond this factor on the error, shorter weights are not harmless


@dataclasses.dataclass
class Best:
    """A run's best model, and the one that its workdir had, which stays until it is beaten.

    Attributes:
        model: The run's own, with its product codes.
        validator: Measures the errors.
        complete: Fits product codes to a network, thoroughly if its second argument is true.
        error: The validation error of `model`.
    """

    model: Model
    validator: Validator
    complete: Callable[[Model, bool], Model]
    error: float = np.inf
    _stored: tuple[Model, float] | None = None

    def compare_with(self, stored: Model) -> None:
        """Notes the model that the workdir has."""
        units = (float(stored.scale) / float(self.model.scale)) ** 2
        self._stored = stored, units * self._measure(stored)

    def winner(self) -> tuple[Model, float]:
        """The better of the run's model and the workdir's, with its error."""
        if self._stored and self._stored[1] < self.error:
            return self._stored
        return self.model, self.error

    def offer(self, network: Model, network_errors: np.ndarray) -> float:
        """Keeps `network` if its whole code is the best yet, and returns that code's error."""
        model = self.complete(network, False)
        error = self._measure(model) if model.config.product_steps else float(network_errors[-1])
        if error < self.error or self.error == np.inf:
            self.model, self.error = model, error
        return error

    def finish(self, may_round: bool, initial: Model | None) -> None:
        """Makes the final changes that are too slow to make at every validation.

        It fits the product codes thoroughly and, with `may_round`, rounds the weights to float16.
        Each change is kept unless it makes the validation error clearly worse.

        The run's initial model is compared last. Its product codes are thoroughly fitted already,
        so any sooner it could beat a better network that has had only a quick fit.
        """
        if self._stored and self.error <= self._stored[1]:
            self._stored = None  # it is beaten, whatever these changes cost
        config = self.model.config
        if config.product_steps:
            self.consider(self.complete(self.model, True), _NOISE)
        if may_round and (config.num_lists or config.product_steps):
            self._round()
        if initial is not None:
            self.consider(hosts.leaders_arrays(initial))

    def consider(self, model: Model, tolerance: float = 1.0) -> None:
        """Takes a whole model, unless its error is over `tolerance` times the best."""
        if (error := self._measure(model)) <= tolerance * self.error:
            self.model, self.error = model, error

    def _round(self) -> None:
        short, most = tuned.with_short_weights(self.model), _ROUNDING_COST * self.error
        error = self._measure(short)
        # A small rise may come from near ties, which play no part if the codes are fixed.
        is_small = error <= _NOISE * self.error
        if error <= most or (is_small and self.validator.errors(short, self.model)[-1] <= most):
            self.model, self.error = short, error

    def _measure(self, model: Model) -> float:
        return float(self.validator.errors(model)[-1])
