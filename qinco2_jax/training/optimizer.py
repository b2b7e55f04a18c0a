"""The optimiser and its schedule."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from qinco2_jax.codec.model import Params
from qinco2_jax.training.recipe import Recipe

_FINAL_RATE = 1e-3  # of the peak, as in the paper

# Measured on SIFT. Muon's usual momentum of 0.95 is unstable at the rates that train fastest, three
# preconditioned Newton-Schulz steps cost 40% less than five, and codewords need a higher rate.
_MOMENTUM = 0.85
_NEWTON_SCHULZ_STEPS = 3
_CODEBOOK_RATE = 6.0
_TUNED_RESIDUAL = 0.4  # as a share of the data's deviation


def make_optimizer(recipe: Recipe) -> optax.GradientTransformation:
    """The updates at the peak learning rate. `schedule` scales them."""
    if recipe.optimizer == "adamw":
        update = optax.adamw(recipe.learning_rate, weight_decay=recipe.weight_decay)
    else:
        update = optax.contrib.muon(
            recipe.learning_rate,
            beta=_MOMENTUM,
            ns_steps=_NEWTON_SCHULZ_STEPS,
            preconditioning="schatten",
            consistent_rms=0.2,
            weight_decay=recipe.weight_decay,
            adam_learning_rate=recipe.learning_rate * _CODEBOOK_RATE,
            adam_weight_decay=recipe.weight_decay / _CODEBOOK_RATE,
            muon_weight_dimension_numbers=_matrix_axes,
        )
    return optax.chain(optax.clip_by_global_norm(recipe.clip_norm), update)


def residual_sizes(start_errors: np.ndarray) -> list[float]:
    """For each column of the code, how far its residuals are below those that we tuned on."""
    return np.clip(np.sqrt(start_errors) / _TUNED_RESIDUAL, 1e-3, 1).round(3).tolist()


def scale_to_residuals(updates: Params, sizes: Sequence[float]) -> Params:
    """Shrinks all updates for data that the first steps nearly explain, such as image patches.

    Adam and Muon make updates of a fixed size, whose noise would swamp small residuals. What has a
    residual's units shrinks once more, by its own step's size.
    """

    def scaled(path: Any, update: Array) -> Array:
        names = {entry.key for entry in path}
        if "first_codebook" in names:
            return update * sizes[0]
        if names & {"codebook", "preselector_codebook", "from_context", "bias"}:
            return update * np.array(sizes[1:], np.float32).reshape(-1, *[1] * (update.ndim - 1))
        return update

    return jax.tree.map_with_path(scaled, optax.tree.scale(min(sizes), updates))


def schedule(recipe: Recipe, progress: Float[Array, ""]) -> Float[Array, ""]:
    """The share of the peak rate. It follows progress, not a count, so a clock can drive it."""
    decay = (progress - recipe.warmup) / (1 - recipe.warmup)
    if recipe.schedule == "cosine":
        rate = optax.cosine_decay_schedule(1.0, 1, _FINAL_RATE)(jnp.maximum(decay, 0))
    else:
        rate = optax.linear_schedule(1.0, _FINAL_RATE, 1)(decay)
    return jnp.where(decay < 0, progress / max(recipe.warmup, 1e-9), rate)


def _matrix_axes(params: Params) -> Any:
    """Muon takes each step's matrices, and leaves codebooks and biases to AdamW."""
    stacked = optax.contrib.MuonDimensionNumbers(reduction_axis=1, output_axis=2)
    return jax.tree.map_with_path(
        lambda path, _: stacked if path[-1].key == "kernel" else None, params
    )
