"""The optimiser and its schedule."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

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


def make_optimizer(
    name: str, clip_norm: float, decay: Any = 0.0, axis: str | None = None
) -> optax.GradientTransformation:
    """Returns the optimiser at a learning rate of 1. The weight decay may be traced.

    The devices along `axis`, if there is one, share Muon's work.
    """
    if name == "adamw":
        update = optax.adamw(1.0, weight_decay=decay)
    else:
        update = optax.contrib.muon(
            1.0,
            beta=_MOMENTUM,
            ns_steps=_NEWTON_SCHULZ_STEPS,
            preconditioning="schatten",
            consistent_rms=0.2,
            weight_decay=decay,
            adam_learning_rate=_CODEBOOK_RATE,
            adam_weight_decay=decay / _CODEBOOK_RATE,
            muon_weight_dimension_numbers=_matrix_axes,
        )
        update = update if axis is None else _shared_out(update, axis)
    return optax.chain(optax.clip_by_global_norm(clip_norm), update)


def schedule(recipe: Recipe, progress: float) -> float:
    """Returns the share of the peak learning rate to use at `progress`, from 0 to 1.

    It takes progress and not a count of updates, so that a time budget can drive it.
    """
    if progress < recipe.warmup:
        return progress / recipe.warmup
    decay = min((progress - recipe.warmup) / (1 - recipe.warmup), 1.0)
    left = (1 + math.cos(math.pi * decay)) / 2 if recipe.schedule == "cosine" else 1 - decay
    return _FINAL_RATE + (1 - _FINAL_RATE) * left


def _shared_out(rule: optax.GradientTransformation, axis: str) -> optax.GradientTransformation:
    """`rule`, with each device working out the updates of only some steps' matrices.

    Every device still keeps the whole state, which costs little beside Muon's products.
    """

    def own(path: Any, leaf: Array) -> Array:
        if not _is_matrix(path, leaf):
            return leaf
        count = -(-len(leaf) // jax.lax.axis_size(axis))
        return leaf[(jax.lax.axis_index(axis) * count + jnp.arange(count)) % len(leaf)]

    def joined(path: Any, part: Array, like: Array) -> Array:
        if not _is_matrix(path, like):
            return part
        return jax.lax.all_gather(part, axis, tiled=True)[: len(like)]

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        parts, _ = rule.update(*jax.tree.map_with_path(own, (gradients, state, params)))
        _, state = rule.update(gradients, state, params)  # the compiler drops what is unused
        return jax.tree.map_with_path(joined, parts, gradients), state

    return optax.GradientTransformation(rule.init, update)


def _matrix_axes(params: Params) -> Any:
    """Marks each step's matrices for Muon. The other leaves get None, and so go to AdamW."""
    stacked = optax.contrib.MuonDimensionNumbers(reduction_axis=1, output_axis=2)
    return jax.tree.map_with_path(lambda *leaf: stacked if _is_matrix(*leaf) else None, params)


def _is_matrix(path: Any, leaf: Array) -> bool:
    return leaf.ndim == 3 and path[-1].key == "kernel"
