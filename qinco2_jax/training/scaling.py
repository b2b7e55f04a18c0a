"""Updates in proportion to the data, so that one learning rate serves every data set.

Adam and Muon make updates of a fixed size. Three things would turn them into noise:

- Small residuals, as when the first steps nearly explain the data. So whatever has a residual's
  units, the codewords and the bias, moves in proportion to its step's residual.
- A few axes with most of the variance, such as an image's brightness. Along them the reconstruction
  so far is many times the residual, so a small change of the weights that read it has a large
  effect. So those weights learn as if no axis deviated by more than 2.5 residuals.
- Large matrices, whose many small changes add up. They move in inverse proportion to their side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qinco2_jax.codec.model import Model, Params
from qinco2_jax.training import data, hosts

SAMPLE_ROWS = 4096
_TUNED_RESIDUAL = 0.4  # as a share of the data's deviation
_AXES = 128
_ROUNDS = 3
_AXES_STREAM = 40
_TUNED_WIDTH = 256  # preset S


class Scales(NamedTuple):
    """How much of each update is applied.

    Attributes:
        sizes: For each column of the code, its residual's size over `_TUNED_RESIDUAL`, at most 1.
        axes: The data's leading principal axes.
        shrinks: For each step with a network, the factor along each axis.
    """

    sizes: Float[np.ndarray, " width"]
    axes: Float[np.ndarray, "axes dim"]
    shrinks: Float[np.ndarray, "steps axes"]


def residual_sizes(start_errors: np.ndarray) -> list[float]:
    """`Scales.sizes`, from the normalised error after each step."""
    return np.clip(np.sqrt(start_errors) / _TUNED_RESIDUAL, 1e-3, 1).round(3).tolist()


def of_run(split: data.Split, model: Model, sizes: list[float]) -> Scales | None:
    """The scales that all hosts use. Without `sizes`, as in the paper's recipe, there are none."""
    if not sizes:
        return None
    sample = (split.sample(SAMPLE_ROWS) - model.mean) / model.scale
    return hosts.leaders_arrays(measure(np.asarray(sample), sizes, split.seed))


def blank(like: Model, num_rows: int) -> Scales:
    """Ones, in the shapes that `of_run` gives for such a model and so many training rows."""
    width, axes = like.config.code_width, min(_AXES, like.dim, num_rows)
    return Scales(*(np.ones(n, np.float32) for n in (width, (axes, like.dim), (width - 1, axes))))


def measure(sample: np.ndarray, sizes: list[float], seed: int) -> Scales:
    """The scales for normalised vectors like `sample`."""
    rng, dim = np.random.default_rng([seed, _AXES_STREAM]), sample.shape[1]
    if (count := min(_AXES, *sample.shape)) == dim:
        basis = np.eye(dim)
    else:
        basis = rng.standard_normal((dim, count))
        for _ in range(_ROUNDS):  # a full decomposition would cost the cube of the dimension
            basis = np.linalg.qr(sample.T @ (sample @ basis))[0]
    along = sample @ basis
    variances, rotation = np.linalg.eigh(along.T @ along / len(along))
    limits = np.array(sizes[1:])[:, None]
    shrinks = limits / np.maximum(np.sqrt(np.abs(variances)), limits)
    return Scales(*(np.asarray(a, np.float32) for a in (sizes, (basis @ rotation).T, shrinks)))


def shrink_context(tree: Params, scales: Scales) -> Params:
    """Shrinks the weights that read the reconstruction so far, along the data's largest axes.

    `tree` holds gradients or updates. Shrinking both has the same effect as shrinking the network's
    input along those axes.
    """

    def shrunk(path: Any, leaf: Array) -> Array:
        reads_context = [entry.key for entry in path[-2:]] == ["from_context", "kernel"]
        if not reads_context or leaf.shape[1:-1] != scales.axes.shape[1:]:
            return leaf
        # Nearly all of a large axis is taken off, so what is left needs the full precision.
        along = jnp.einsum("ad,sde->sae", scales.axes, leaf, precision="highest")
        removed = (1 - scales.shrinks[:, :, None]) * along
        return leaf - jnp.einsum("ad,sae->sde", scales.axes, removed, precision="highest")

    return jax.tree.map_with_path(shrunk, tree)


def scale_updates(updates: Params, scales: Scales) -> Params:
    """Scales the optimiser's updates by the three rules at the top of this module."""

    def scaled(path: Any, update: Array) -> Array:
        if path[-1].key == "first_codebook":
            return update * scales.sizes[0]
        if path[-1].key == "kernel":
            return update * min(1, _TUNED_WIDTH / max(update.shape[1:]))
        return update * scales.sizes[1:].reshape(-1, *[1] * (update.ndim - 1))

    return jax.tree.map_with_path(scaled, shrink_context(updates, scales))
