"""The optimiser and its schedule."""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from qinco2_jax.codec.model import Params
from qinco2_jax.training.config import Recipe

Matrices = Float[Array, "count short long"]

_FINAL_RATE = 1e-3  # the last learning rate as a share of the peak, as in the paper

# Muon's usual momentum of 0.95 is unstable at the rates that train fastest.
# Three preconditioned Newton-Schulz steps cost 40% less than five.
# Codewords need a higher rate than the matrices. With half of `_CODEBOOK_RATE` embeddings lose 1%,
# and with twice that rate images lose 2 to 4%.
_MOMENTUM = 0.85
_NEWTON_SCHULZ_STEPS = 3
_CODEBOOK_RATE = 2.0
_POLYNOMIAL = (3.4445, -4.7750, 2.0315)  # of a Newton-Schulz step, by Muon's authors
_UPDATE_SIZE = 0.2  # the root mean square of a matrix's update, which is about that of Adam's


def make_optimizer(
    name: str, clip_norm: float, decay: Any = 0.0, axis: str | None = None
) -> optax.GradientTransformation:
    """Returns the optimiser at a learning rate of 1. The weight decay may be traced.

    "muon" gives the updates and the state of `optax.contrib.muon`. But that compiles a loop for
    each layer, and has every device work out every matrix. Here matrices of one shape share their
    products, and the devices along `axis`, if there is one, share the matrices.
    """
    if name == "adamw":
        update = optax.adamw(1.0, weight_decay=decay)
    else:
        momentum = optax.GradientTransformation(optax.contrib.scale_by_muon().init, _nesterov)
        orthogonal = optax.stateless(lambda tree, _: _orthogonal(tree, axis))
        rules = {
            "muon": optax.chain(
                momentum, orthogonal, optax.add_decayed_weights(decay), optax.scale(-1.0)
            ),
            "adam": optax.adamw(_CODEBOOK_RATE, weight_decay=decay / _CODEBOOK_RATE, nesterov=True),
        }
        update = optax.partition(rules, lambda tree: jax.tree.map_with_path(_rule_for, tree))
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


def _rule_for(path: Any, leaf: Array) -> str:
    return "muon" if leaf.ndim == 3 and path[-1].key == "kernel" else "adam"


def _nesterov(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
    """Muon's momentum alone. Optax would trace a loop for each layer, even one of no steps."""
    count = optax.safe_increment(state.count)
    mu = optax.tree.update_moment(updates, state.mu, _MOMENTUM, 1)
    ahead = optax.tree.bias_correction(mu, _MOMENTUM, optax.safe_increment(count))
    latest = optax.tree.bias_correction(updates, _MOMENTUM, count)
    mixed = jax.tree.map(lambda m, g: _MOMENTUM * m + (1 - _MOMENTUM) * g, ahead, latest)
    return mixed, state._replace(count=count, mu=mu)


def _orthogonal(tree: Params, axis: str | None) -> Params:
    """`_newton_schulz` of every matrix. Each leaf holds one layer's matrices for all the steps."""
    leaves, structure = jax.tree.flatten(tree)
    groups = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        groups[frozenset(leaf.shape[1:])].append(place)
    for places in groups.values():
        is_tall = [leaves[place].shape[1] > leaves[place].shape[2] for place in places]
        wide = [
            leaves[p].mT if tall else leaves[p] for p, tall in zip(places, is_tall, strict=True)
        ]
        parts = jnp.split(_shared_out(jnp.concat(wide), axis), len(places))
        for place, tall, part in zip(places, is_tall, parts, strict=True):
            leaves[place] = part.mT if tall else part
    return jax.tree.unflatten(structure, leaves)


def _shared_out(matrices: Matrices, axis: str | None) -> Matrices:
    """`_newton_schulz`, of which each device along `axis` works out a part."""
    if axis is None:
        return _newton_schulz(matrices)
    devices = jax.lax.axis_size(axis)
    padded = jnp.pad(matrices, [(0, -len(matrices) % devices), (0, 0), (0, 0)])
    own = padded.reshape(devices, -1, *matrices.shape[1:])[jax.lax.axis_index(axis)]
    return jax.lax.all_gather(_newton_schulz(own), axis, tiled=True)[: len(matrices)]


def _newton_schulz(x: Matrices) -> Matrices:
    """Brings all singular values near one size, after dividing by the Schatten 4-norm."""
    linear, cubic, quintic = _POLYNOMIAL
    for step in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.mT
        if step == 0:
            norm = jnp.maximum(jnp.linalg.norm(gram, axis=(1, 2), keepdims=True), 1e-8)
            x, gram = x * jax.lax.rsqrt(norm), gram / norm
        x = linear * x + (cubic * gram + quintic * (gram @ gram)) @ x
    return x * (_UPDATE_SIZE * math.sqrt(x.shape[2]))
