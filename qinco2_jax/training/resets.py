"""New places for the codewords that a whole epoch left unused."""

import dataclasses

import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.learning.loss import Usage

_RESETS = 20  # with the seed, this selects the random stream for resets


def reset_unused(model: Model, usage: Usage, gain: float, seed: int, epoch: int) -> Model:
    """Returns `model` with new values for the codewords that the epoch never chose.

    Each is drawn from a uniform distribution with the mean and deviation of its step's residuals.

    Args:
        model: The model, with NumPy arrays.
        usage: The epoch's counts of codewords, and its sums of residuals.
        gain: How much the network enlarged a codeword at the start.
        seed: The run's seed.
        epoch: The epoch's number, so that each epoch draws other values.
    """
    rng, counts = np.random.default_rng([seed, _RESETS, epoch]), np.asarray(usage.counts)
    total = counts[-1].sum()
    mean = np.asarray(usage.residuals) / total
    deviation = np.sqrt(np.maximum(np.asarray(usage.squared_residuals) / total - mean**2, 0))
    noise = rng.uniform(-(3**0.5), 3**0.5, (*counts.shape, model.dim))
    fresh = (mean[:, None] + deviation[:, None] * noise).astype(np.float32)
    unused, params = counts[..., None] == 0, dict(model.params)
    if not model.config.num_lists:
        params["first_codebook"] = np.where(unused[0], fresh[0], params["first_codebook"])
    if "steps" in params:
        steps = params["steps"] = dict(params["steps"])
        for prefix in ("", "preselector_"):
            if (name := f"{prefix}codebook") in steps:
                scaled = fresh[1:] / (gain if f"{prefix}network" in steps else 1.0)
                steps[name] = np.where(unused[1:], scaled, steps[name])
    return dataclasses.replace(model, params=params)
