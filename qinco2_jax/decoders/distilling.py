"""Fitting the shallow decoder to the network's outputs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from qinco2_jax.codec import additive, flops
from qinco2_jax.codec.model import Model
from qinco2_jax.decoders.shallow import ShallowDecoder

_UNITS = 256
_BATCH_ROWS, _PASSES, _RATE = 1024, 16, 0.03
_LEAST_SAVING = 4  # times fewer operations than the network, or it cannot pay
_ROWS_PER_CODEWORD = 32  # with fewer, it would learn the sample and little else


def can_pay(model: Model, num_rows: int) -> bool:
    """Whether a shallow decoder would be much cheaper than this network, and can be fitted."""
    own = 4e-6 * _UNITS * model.dim
    is_cheaper = flops.decode_megaflop(model.config, model.dim) >= _LEAST_SAVING * own
    return is_cheaper and num_rows >= max(_ROWS_PER_CODEWORD * model.config.codebook_size, 4096)


def fit(codes: np.ndarray, size: int, inputs: np.ndarray, targets: np.ndarray) -> ShallowDecoder:
    """Adam, on the squared error.

    Args:
        codes: (rows, columns) codes of the network's steps, each below `size`.
        size: That of a codebook.
        inputs: What the additive decoder makes of them, less the model's mean.
        targets: What the network adds to that.
    """
    codes, rng = codes.astype(np.int32), np.random.default_rng(0)
    # Both get a deviation of 1, so that one learning rate serves any data.
    units = [np.sqrt(np.square(a, dtype=np.float64).mean()) or 1.0 for a in (inputs, targets)]
    data = codes, inputs / np.float32(units[0]), targets / np.float32(units[1])
    start = (
        rng.standard_normal((codes.shape[1], size, _UNITS), np.float32) / 8,
        rng.standard_normal((inputs.shape[1], _UNITS), np.float32),
        np.zeros((_UNITS, inputs.shape[1]), np.float32),
    )
    order = rng.integers(len(codes), size=(_PASSES * len(codes) // _BATCH_ROWS, _BATCH_ROWS))
    tables, into, out_of = jax.device_get(_train(start, data, order.astype(np.int32)))
    into = into / np.float32(units[0] * np.sqrt(len(into)))
    out_of = out_of * np.float32(units[1] / np.sqrt(_UNITS))
    return ShallowDecoder(tables, into, out_of)


def _loss(weights: Any, codes: Array, inputs: Array, targets: Array) -> Array:
    tables, into, out_of = weights
    hidden = additive.decode(tables, codes)
    hidden = jax.nn.relu(hidden + inputs @ (into / len(into) ** 0.5))
    return jnp.square(hidden @ (out_of / _UNITS**0.5) - targets).sum(axis=1).mean()


@functools.partial(jax.jit, donate_argnums=0)
def _train(start: Any, data: Any, batches: Array) -> Any:
    optimizer = optax.adam(optax.linear_schedule(_RATE, 0, len(batches)))

    def update(state: Any, rows: Array) -> tuple[Any, None]:
        weights, moments = state
        gradients = jax.grad(_loss)(weights, *(array[rows] for array in data))
        changes, moments = optimizer.update(gradients, moments)
        return (optax.apply_updates(weights, changes), moments), None

    return jax.lax.scan(update, (start, optimizer.init(start)), batches)[0][0]
