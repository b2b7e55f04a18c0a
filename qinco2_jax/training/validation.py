"""The error on held-out vectors, data-parallel like an update."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qinco2_jax.codec.coding import encode_unchecked, reconstruct
from qinco2_jax.codec.model import Model, normalize
from qinco2_jax.training import hosts
from qinco2_jax.training.recipe import Recipe
from qinco2_jax.training.update import AXIS


class Validator:
    """Measures a model with the beam that training uses."""

    def __init__(self, recipe: Recipe, num_rows: int, max_rows: int) -> None:
        def evaluate(model: Model, x: Array, mask: Array) -> Array:
            codes = encode_unchecked(model, x, recipe.encoding).astype(jnp.int32)
            errors = jnp.square(normalize(model, x) - reconstruct(model, codes, every_step=True))
            return jax.lax.psum(errors.mean(axis=-1) @ mask, AXIS)

        self._evaluate = jax.pmap(evaluate, AXIS, in_axes=(None, 0, 0), out_axes=None)
        self._layout = hosts.Layout(num_rows, max_rows)

    def errors(self, model: Model, vectors: np.ndarray) -> np.ndarray:
        """The normalised error after each step. Every host passes the same vectors."""
        share = self._layout.share
        x = self._layout.arrange(vectors[share.start : share.stop], vectors[0])
        sums = [self._evaluate(model, x[:, i], self._layout.mask[:, i]) for i in range(x.shape[1])]
        return np.array(hosts.to_host(sums), np.float64).sum(axis=0) / len(vectors)
