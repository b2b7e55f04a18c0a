"""The optimiser and its schedule."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from qinco2_jax.codec.model import Params
from qinco2_jax.training.recipe import Recipe

_FINAL_RATE = 1e-3  # of the peak, as in the paper

# Muon's usual momentum of 0.95 is unstable at the rates that train fastest, three
# preconditioned Newton-Schulz steps cost 40% less than five, and codewords need a higher rate: at
# half of this one embeddings lose 1%, and at twice it images lose 2 to 4%.
_MOMENTUM = 0.85
_NEWTON_SCHULZ_STEPS = 3
_CODEBOOK_RATE = 2.0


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
        lambda path, leaf: stacked if path[-1].key == "kernel" and leaf.ndim == 3 else None, params
    )
