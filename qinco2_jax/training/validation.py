"""The error on held-out vectors, data-parallel like an update."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qinco2_jax.codec.coding import encode_unchecked, reconstruct
from qinco2_jax.codec.model import Model, normalize
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.training import hosts
from qinco2_jax.training.update import AXIS


class Validator:
    """Measures a model with the beam that training uses."""

    def __init__(
        self, like: Model, encoding: EncodeOptions, vectors: np.ndarray, max_rows: int
    ) -> None:
        self._evaluate, self._count = _mapped_errors(encoding), len(vectors)
        layout = hosts.Layout(len(vectors), max_rows)
        x = layout.arrange(vectors[layout.share.start : layout.share.stop], vectors[0])
        self._parts = [(x[:, i], layout.mask[:, i]) for i in range(x.shape[1])]
        first = like, *self._parts[0]
        self._compiled = hosts.compile_ahead(lambda: self._evaluate.lower(*first, self._open(like)))

    def errors(self, model: Model, encoder: Model | None = None) -> np.ndarray:
        """The normalised error after each network step, and then after the product codes.

        If an `encoder` is given, that model chooses the codes, and `model` only decodes them.
        """
        self._compiled()
        sums, none = [], self._open(model)
        for part in self._parts:
            codes = none if encoder is None else self._evaluate(encoder, *part, none)[1]
            sums.append(self._evaluate(model, *part, np.asarray(codes))[0])
        return np.array(hosts.to_host(sums), np.float64).sum(axis=0) / self._count

    def _open(self, model: Model) -> np.ndarray:
        """A part's codes before any are chosen."""
        return np.full((*self._parts[0][1].shape, model.config.code_width), -1, np.int32)


@functools.cache
def _mapped_errors(options: EncodeOptions) -> Any:
    """Returns the function that sums a model's errors over all devices.

    It is cached, because JAX never frees the programs of a `pmap`.
    """

    def evaluate(model: Model, x: Array, mask: Array, codes: Array) -> tuple[Array, Array]:
        codes = jnp.where(codes < 0, encode_unchecked(model, x, options).astype(jnp.int32), codes)
        x_hat = reconstruct(model, codes[:, : model.config.network_width], every_step=True)
        if model.config.product_steps:
            x_hat = jnp.concatenate([x_hat, reconstruct(model, codes)[None]])
        errors = jnp.square(normalize(model, x) - x_hat)
        return jax.lax.psum(errors.mean(axis=-1) @ mask, AXIS), codes

    return jax.pmap(evaluate, AXIS, in_axes=(None, 0, 0, 0), out_axes=(None, 0))
