"""The best model of a run so far, judged by the whole code's error on validation."""

import dataclasses

import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.training import completion, data
from qinco2_jax.training.progress import Counters
from qinco2_jax.training.validation import Validator

_REFIT_NOISE = 1.02  # the final fit suits a wider beam than validation's, so may score 2% worse
_ROUNDING_COST = 1.002  # the most that shorter weights may multiply the error by


@dataclasses.dataclass
class Best:
    """Holds the best model, with its product codes.

    Its errors are kept in `counters`, so that a checkpoint saves them.
    """

    model: Model
    counters: Counters
    split: data.Split
    validator: Validator
    max_seconds: float | None
    is_saved: bool = False
    _stored: tuple[Model, float] | None = None

    def compare_with(self, stored: Model | None) -> None:
        """Notes the model that the workdir has, which this run may not have beaten."""
        if stored is not None:
            units = (float(stored.scale) / float(self.model.scale)) ** 2
            self._stored = stored, units * self._error(stored)

    def unbeaten(self) -> tuple[Model, float] | None:
        """The workdir's model and its error, for as long as this run has found none as good."""
        own = min(self.counters.best_error, self.counters.final_error or np.inf)
        return self._stored if self._stored and self._stored[1] < own else None

    def completed(self, network: Model, is_final: bool = False) -> Model:
        """`network`, with product codes fitted to it if this run has any."""
        config = self.model.config
        return completion.with_product(network, config, self.split, is_final, self.max_seconds)

    def measure(self, network_errors: np.ndarray) -> None:
        """Records the best model's error afresh. `network_errors` are its errors by step."""
        self._keep(self.model, self._error(self.model, network_errors))

    def offer(self, network: Model, network_errors: np.ndarray) -> float:
        """Keeps `network` if its whole code is the best yet, and returns that code's error."""
        model = self.completed(network)
        if (error := self._error(model, network_errors)) < self.counters.best_error:
            self._keep(model, error)
        return error

    def finish(self, may_round: bool, initial: Model | None = None) -> None:
        """Makes the final changes that are too slow to make at every validation.

        It fits the product codes thoroughly and, with `may_round`, rounds the weights to float16.
        Each change is kept unless it makes the validation error clearly worse.

        The run's initial model is compared last. Its product codes are thoroughly fitted already,
        so any sooner it could beat a better network that has had only a quick fit.
        """
        counters, config = self.counters, self.model.config
        error = counters.final_error or counters.best_error

        def consider(model: Model, tolerance: float) -> float:
            if (new := self._error(model)) > tolerance * error:
                return error
            self.model, self.is_saved = model, False
            return new

        if config.product_steps:
            error = consider(self.completed(self.model, is_final=True), _REFIT_NOISE)
        if may_round and (config.num_lists or config.product_steps):
            error = consider(completion.with_short_weights(self.model), _ROUNDING_COST)
        if initial is not None:
            error = consider(initial, 1.0)
        counters.final_error = error

    def _keep(self, model: Model, error: float) -> None:
        self.model, self.is_saved = model, False
        self.counters.best_error, self.counters.final_error = error, None

    def _error(self, model: Model, network_errors: np.ndarray | None = None) -> float:
        if network_errors is None or model.config.product_steps:
            return float(self.validator.errors(model)[-1])
        return float(network_errors[-1])
