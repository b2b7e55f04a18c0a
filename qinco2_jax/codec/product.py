"""Product codes: the cheap steps that follow the network's in a long code.

What the network leaves of a vector is turned onto its principal axes. The axes are dealt into
groups, and each code names the nearest codeword of one group:

    residual ≈ Σ_g  axes_g · codebooks_g[code_g]

The groups are orthogonal, so their codes are chosen independently, and any prefix decodes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qinco2_jax.codec.forms import Form
from qinco2_jax.codec.network import passes
from qinco2_jax.codec.sharding import gathered_like

Product = dict[str, Array]  # "axes" and "codebooks"

_MAX_GROUP_DIM = 64  # one code has too few bits for more axes than this


def shapes(num_groups: int, codebook_size: int, dim: int) -> dict[str, tuple[int, ...]]:
    """Every group has as many axes. Those that it does not need are zero."""
    group_dim = min(-(-dim // num_groups), _MAX_GROUP_DIM)
    return {
        "axes": (num_groups, group_dim, dim),
        "codebooks": (num_groups, codebook_size, group_dim),
    }


def encode_best(
    product: Product,
    residuals: Float[Array, "finalists dim"],
    is_used: Bool[Array, " groups"],
    form: Form,
) -> tuple[Int[Array, ""], Int[Array, " groups"]]:
    """Which of one vector's residuals the used groups code best, and its codes. The others are 0.

    A residual's error here is largely luck, so the beam's best hypothesis seldom wins.
    """
    axes, codebooks = (product[name][: len(is_used)] for name in ("axes", "codebooks"))
    precision = form.bulk_precision
    parts = _einsum("nd,gwd->gnw", residuals, axes, precision)
    best = jnp.zeros((), jnp.int32)
    if len(residuals) > 1:
        gains = _gains(parts, codebooks, precision).max(axis=2)
        gained = jnp.where(is_used[:, None], gains, 0).sum(axis=0)
        best = (jnp.square(residuals).sum(axis=1) - gained).argmin().astype(jnp.int32)
    codes = form.best(_gains(parts[:, best, None], codebooks, precision)[:, 0], 1)[:, 0]
    # With no group in use, the code ends in an earlier beam, whose best hypothesis is the first.
    return jnp.where(is_used[0], best, 0), jnp.where(is_used, codes, 0)


def encode_several(
    product: Product,
    residuals: Float[Array, "finalists dim"],
    is_used: Bool[Array, " groups"],
    form: Form,
    count: int,
) -> tuple[Int[Array, " count"], Int[Array, "count groups"], Float[Array, " count"]]:
    """`encode_best` for the best `count` pairs of a residual and its codes, with their errors.

    Each starts as a residual with its best codewords. Group by group, it may then take another
    codeword and pay the difference, so the search is exact.
    """
    axes, codebooks = (product[name][: len(is_used)] for name in ("axes", "codebooks"))
    precision, form = form.bulk_precision, form.exact()
    gains = _gains(_einsum("nd,gwd->gnw", residuals, axes, precision), codebooks, precision)
    only_zero = jnp.where(jnp.arange(gains.shape[2]) == 0, 0, -jnp.inf)
    gains = jnp.where(is_used[:, None, None], gains, only_zero)
    codes = form.best(gains, min(count, gains.shape[2]))
    gains = jnp.take_along_axis(gains, codes, axis=2)
    errors = jnp.square(residuals).sum(axis=1) - gains[..., 0].sum(axis=0)
    errors = jnp.pad(errors, (0, max(0, count - len(errors))), constant_values=jnp.inf)
    first = form.best(-errors, count)

    def add_group(beam: tuple[Array, Array], group: tuple[Array, Array]) -> tuple[Any, Any]:
        (owners, errors), (gains, codes) = beam, group
        errors = (errors[:, None] + (gains[:, :1] - gains)[owners]).ravel()
        best = form.best(-errors, count)
        parents, ranks = jnp.divmod(best, codes.shape[1])
        return (owners[parents], errors[best]), (parents, codes[owners[parents], ranks])

    def back(places: Array, choices: tuple[Array, Array]) -> tuple[Array, Array]:
        return choices[0][places], choices[1][places]

    (owners, errors), history = jax.lax.scan(add_group, (first, errors[first]), (gains, codes))
    places = jnp.zeros_like(owners) + jnp.arange(count, dtype=owners.dtype)
    codes = jax.lax.scan(back, places, history, reverse=True)[1]
    return jnp.where(is_used[0], owners, places), codes.T, errors


def decode(
    product: Product,
    codes: Int[Array, "rows groups"],
    is_used: Bool[Array, "rows groups"] | None = None,
    every_step: bool = False,
) -> Float[Array, "*groups rows dim"]:
    """The residuals that these codes stand for: in all, or after each group."""
    num_groups = codes.shape[1]
    codebooks, axes = jnp.asarray(product["codebooks"]), product["axes"][:num_groups]
    sharding = gathered_like(codes)
    parts = codebooks.at[jnp.arange(num_groups), codes].get(out_sharding=sharding)
    parts = parts if is_used is None else jnp.where(is_used[..., None], parts, 0)
    if every_step:
        return jnp.einsum("ngw,gwd->gnd", parts, axes, precision="highest").cumsum(axis=0)
    return jnp.einsum("ngw,gwd->nd", parts, axes, precision="highest")


def _gains(
    parts: Float[Array, "groups rows width"],
    codebooks: Float[Array, "groups size width"],
    precision: str,
) -> Float[Array, "groups rows size"]:
    """How much each codeword c takes off a part p's squared length: 2 p·c - |c|²."""
    left = jnp.concatenate([parts, jnp.ones_like(parts[..., :1])], axis=-1)
    right = jnp.concatenate([2 * codebooks, -jnp.square(codebooks).sum(-1, keepdims=True)], axis=-1)
    return _einsum("gnw,gkw->gnk", left, right, precision)


def _einsum(formula: str, left: Array, right: Array, precision: str) -> Array:
    operands = left.astype(precision), right.astype(precision)
    return jnp.einsum(formula, *operands, precision=passes(precision), preferred_element_type="f4")
