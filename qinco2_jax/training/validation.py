"""The error on held-out vectors."""

import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.training import hosts, step
from qinco2_jax.training.config import Recipe


class Validator:
    """Measures a model with the search that training uses."""

    def __init__(self, recipe: Recipe, max_rows: int) -> None:
        self._evaluate = step.make_evaluation(recipe)
        self._layout = hosts.Layout(recipe.validation_size, max_rows)

    def errors(self, model: Model, vectors: np.ndarray) -> np.ndarray:
        """The normalised error after each step. Every host passes the same vectors."""
        share = self._layout.share
        x = self._layout.arrange(vectors[share.start : share.stop], vectors[0])
        sums = [self._evaluate(model, x[:, i], self._layout.mask[:, i]) for i in range(x.shape[1])]
        return np.array(hosts.to_host(sums), np.float64).sum(axis=0) / len(vectors)
