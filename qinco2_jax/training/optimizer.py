"""The optimiser and its schedule."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from qinco2_jax.codec.model import Params
from qinco2_jax.training.config import Recipe

_FINAL_RATE = 1e-3  # of the peak, as in the paper
import os

NS = int(os.environ.get("NS", 3))
AL = float(os.environ.get("AL", 1))
AWD = float(os.environ.get("AWD", 1))
BETA = float(os.environ.get("BETA", 0.95))


def make_optimizer(recipe: Recipe) -> optax.GradientTransformation:
    """The updates at the peak learning rate. The step scales them by `schedule`."""
    if recipe.optimizer == "adamw":
        update = optax.adamw(recipe.learning_rate, weight_decay=recipe.weight_decay)
    else:
        update = optax.contrib.muon(
            recipe.learning_rate,
            ns_steps=NS,
            beta=BETA,
            preconditioning=os.environ.get("PRE", "schatten"),
            adam_learning_rate=recipe.learning_rate * AL,
            weight_decay=recipe.weight_decay,
            adam_weight_decay=recipe.weight_decay * AWD / AL,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=_matrix_axes,
        )
    return optax.chain(optax.clip_by_global_norm(recipe.clip_norm), update)


def schedule(recipe: Recipe, progress: Float[Array, ""]) -> Float[Array, ""]:
    """The share of the peak rate. It follows progress, not steps, so a clock can drive it."""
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
