"""The optimiser and its schedule."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from qinco2_jax.codec.model import Params
from qinco2_jax.training.config import Recipe

_FINAL_RATE = 1e-3  # the last learning rate as a share of the peak, as in the paper

# Muon's usual momentum of 0.95 is unstable at the rates that train fastest.
# Three preconditioned Newton-Schulz steps cost 40% less than five.
# Codewords need a higher rate than the matrices. With half of `_CODEBOOK_RATE` embeddings lose 1%,
# and with twice that rate images lose 2 to 4%.
_MOMENTUM = 0.85
_NEWTON_SCHULZ_STEPS = 3
_CODEBOOK_RATE = 2.0


def make_optimizer(recipe: Recipe) -> optax.GradientTransformation:
    """Returns the optimiser at the peak learning rate. `schedule` then scales its updates."""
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


def schedule(recipe: Recipe, progress: Float[Array, ""]) -> Float[Array, ""]:
    """Returns the share of the peak learning rate to use at `progress`, from 0 to 1.

    It takes progress and not a count of updates, so that a time budget can drive it.
    """
    decay = (progress - recipe.warmup) / (1 - recipe.warmup)
    if recipe.schedule == "cosine":
        rate = optax.cosine_decay_schedule(1.0, 1, _FINAL_RATE)(jnp.maximum(decay, 0))
    else:
        rate = optax.linear_schedule(1.0, _FINAL_RATE, 1)(decay)
    return jnp.where(decay < 0, progress / max(recipe.warmup, 1e-9), rate)


def _matrix_axes(params: Params) -> Any:
    """Marks each step's matrices for Muon. The other leaves get None, and so go to AdamW."""
    stacked = optax.contrib.MuonDimensionNumbers(reduction_axis=1, output_axis=2)
    return jax.tree.map_with_path(
        lambda path, leaf: stacked if path[-1].key == "kernel" and leaf.ndim == 3 else None, params
    )
