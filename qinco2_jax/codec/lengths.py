"""A caller's `num_steps`, which is one length for all codes, or a length for each vector.

The type decides. An integer is static, and makes the codes narrower. An array may be traced, so
the codes keep their full width, and each vector uses only its first columns.
"""

import numbers
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError

NumSteps: TypeAlias = int | ArrayLike | None
# How many columns of its code each vector uses, a list's number included. None means all.
Lengths: TypeAlias = Int[Array, "... 1"] | None


def parse(
    num_steps: NumSteps, config: ModelConfig, leading: tuple[int, ...], most: int | None = None
) -> tuple[int | None, Lengths]:
    """The static number of steps, or else the lengths of vectors with these leading axes.

    A JAX array's values stay unchecked. Any others must be from 1 to `most`, which by default is
    the model's number of steps.
    """
    most = config.num_steps if most is None else most
    if num_steps is None:
        return None, None
    if isinstance(num_steps, numbers.Number):
        return limits.check_int("num_steps", num_steps, 1, most), None
    steps: Any = num_steps if isinstance(num_steps, jax.Array) else np.asarray(num_steps)
    if steps.dtype.kind not in "iu":
        raise InputError(f"num_steps must be an integer, or an array of them, not {steps.dtype}.")
    pairs = zip(steps.shape[::-1], leading[::-1], strict=False)
    if steps.ndim > len(leading) or any(size not in (1, needed) for size, needed in pairs):
        raise InputError(
            f"num_steps has shape {steps.shape}, which does not broadcast to the leading axes "
            f"{leading}. For one number a sequence, give it a last axis of size 1."
        )
    if isinstance(steps, np.ndarray):
        for extreme in (steps.min(initial=1), steps.max(initial=1)):
            limits.check_int("num_steps", extreme, 1, most)
    lengths = jnp.asarray(steps).astype(jnp.int32) + bool(config.num_lists)
    return None, jnp.broadcast_to(lengths, leading)[..., None]


def is_used(lengths: Int[Array, "... 1"], width: int) -> Bool[Array, "... width"]:
    """Which columns belong to each code."""
    return jnp.arange(width, dtype=jnp.int32) < lengths


def is_valid(lengths: Int[Array, "... 1"], config: ModelConfig, width: int) -> Bool[Array, "... 1"]:
    """Which lengths have at least one step, and fit in codes of this width."""
    return (lengths > bool(config.num_lists)) & (lengths <= width)
