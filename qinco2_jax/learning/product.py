"""Fitting product codes to what the network leaves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qinco2_jax import limits
from qinco2_jax.codec import product, tiling
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError
from qinco2_jax.learning import kmeans

_LEVELS = 60  # bisections of the water level


def check_fittable(config: ModelConfig, dim: int) -> None:
    """Refuses vectors that are too wide for product codes, before any training."""
    if config.product_steps and dim > limits.MAX_PRODUCT_DIM:
        raise InputError(
            f'Product codes, which prefer="speed" uses, take at most {limits.MAX_PRODUCT_DIM:,} '
            f"dimensions, not {dim:,}. Reduce the dimension, or use a model whose network_steps "
            "is its num_steps."
        )


def fit(
    config: ModelConfig,
    residuals: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
    on_host: Callable[[np.ndarray], kmeans.Clustered] | None = None,
) -> dict[str, np.ndarray]:
    """Axes and codebooks for (rows, dim) residuals, after `rounds` of k-means.

    `on_host`, if given, holds each group's points in place of a device, and nothing is compiled.
    """
    size, dim = config.codebook_size, residuals.shape[1]
    num_groups, group_dim, _ = product.shapes(config.product_steps, size, dim)["axes"]
    variances, axes = np.linalg.eigh((residuals.T @ residuals).astype(np.float64) / len(residuals))
    variances, axes = np.maximum(variances[::-1], 1e-30), axes.T[::-1]
    level = water_level(variances, num_groups * np.log2(size))
    groups = deal(np.log2(np.maximum(variances / level, 1)) / 2, num_groups, group_dim)
    axes = np.vstack([axes, np.zeros(dim)])[groups].astype(np.float32)  # -1 takes the zero row
    # The best codewords for a Gaussian have its variance, less the error that remains.
    spread = np.sqrt(np.append(np.maximum(variances - level, 0), 0))[groups]
    start = spread[:, None] * rng.standard_normal((num_groups, size, group_dim))
    start, tile = start.astype(np.float32), max(1, tiling.working_floats() // 8 // size)
    if on_host:
        pairs = zip(axes, start, strict=True)
        codebooks = [_moved(on_host(residuals @ own.T), first, rounds) for own, first in pairs]
    else:
        codebooks = _fit_groups(residuals, axes, start, rounds, tile)
    return {"axes": axes, "codebooks": np.asarray(codebooks)}


def water_level(variances: np.ndarray, bits: float) -> float:
    """The error that `bits` leave on each axis, if they go wherever they take off the most."""
    low, high = np.log2(variances.min()) - 2 * bits, np.log2(variances.max())
    for _ in range(_LEVELS):
        middle = (low + high) / 2
        needed = np.maximum(np.log2(variances) - middle, 0).sum() / 2
        low, high = (middle, high) if needed > bits else (low, middle)
    return max(float(2**high), 1e-30)


def deal(bits: np.ndarray, num_groups: int, group_dim: int) -> np.ndarray:
    """Each group's axes, padded with -1. An axis goes to the open group with the fewest bits."""
    groups, totals = np.full((num_groups, group_dim), -1), np.zeros(num_groups)
    counts = np.zeros(num_groups, int)
    for axis, share in enumerate(bits[: groups.size]):
        group = np.where(counts < group_dim, totals, np.inf).argmin()
        groups[group, counts[group]] = axis
        counts[group] += 1
        totals[group] += share + 1e-9  # axes without bits are spread too
    return groups


def _moved(points: kmeans.Clustered, start: Any, rounds: int) -> Any:
    # A codeword's old place counts as one more point, which steadies one that has few.
    return kmeans.lloyd(points, start, rounds, inertia=1)[0]


@functools.partial(jax.jit, static_argnames="tile")
def _fit_groups(
    residuals: Array, axes: Array, start: Array, rounds: int, tile: int
) -> Float[Array, "groups size width"]:
    def fit_group(inputs: tuple[Array, Array]) -> Array:
        return _moved(kmeans.OnDevice(inputs[0], tile), inputs[1], rounds)

    parts = jnp.einsum("nd,gwd->gnw", residuals, axes, precision="highest")
    return jax.lax.map(fit_group, (parts, start))
