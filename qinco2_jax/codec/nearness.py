"""How near points lie to the codewords of a plain codebook, by one matrix product.

bfloat16 keeps 8 bits of each number. That is plenty for residuals, but it can blur whole vectors,
whose neighbours may lie far closer than the origin does. `is_blurred` is the check for that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qinco2_jax.arrays import spread
from qinco2_jax.codec.network import matmul

# bfloat16 is given up if, for this share of the probes, it moves the costs of their neighbours by
# this share of how much those costs differ.
_BLURRED_SHARE, _BLUR = 0.1, 0.25
NEIGHBORS = 7  # of each probe
_RIVALS = 3  # they lie at most so many times as far from a probe as its nearest does
_PROBES = 32  # of a codebook
_FEW_CODEWORDS = 1024  # with no more than these, the check would cost more than float32 does


class Codewords(NamedTuple):
    """A codebook in the type of the product. Make it once, and compare many points with it.

    Attributes:
        vectors: The codewords.
        squares: Their squared lengths.
        fallback: Whether the rounding blurs them, and the same codewords in float32.
    """

    vectors: Float[Array, "... size dim"]
    squares: Float[Array, "... size"]
    fallback: tuple[Bool[Array, ""], Any] | None = None

    @classmethod
    def of(cls, codebook: Float[Array, "size dim"], precision: str) -> "Codewords":
        """For whole vectors. `apply` then uses `precision` only if that costs no accuracy."""
        exact, size = cls.rounded(codebook, "float32"), len(codebook)
        if precision == "float32" or size <= _FEW_CODEWORDS:
            return exact
        # A probe's neighbours are its nearest other codeword in each of a few parts of the table.
        # The rows are dealt to the parts in turn, since like ones may lie together.
        rounded, rows = cls.rounded(codebook, precision), jnp.asarray(spread(size, _PROBES))
        probes, part = jnp.asarray(codebook)[rows], size // NEIGHBORS
        scores = jnp.where(jnp.arange(size) == rows[:, None], -jnp.inf, exact.closeness(probes))
        near = scores[:, : NEIGHBORS * part].reshape(-1, part, NEIGHBORS).argmax(axis=1)
        near = NEIGHBORS * near + jnp.arange(NEIGHBORS)
        costs = [
            jax.vmap(cls.closeness)(jax.tree.map(lambda leaf: leaf[near], own), probes)
            for own in (exact, rounded)
        ]
        # A codeword of another cluster is no rival, and its cost would hide their differences.
        distances = squares(jnp.asarray(codebook)[near] - probes[:, None])
        counts = distances <= _RIVALS**2 * distances.min(axis=1, keepdims=True)
        return rounded._replace(fallback=(is_blurred(costs[0], costs[1], counts), exact))

    @classmethod
    def rounded(cls, codebook: Float[Array, "... size dim"], precision: str) -> "Codewords":
        """In `precision`, whatever that costs. The squares are those of the rounded codewords.

        Rounding then only moves each point and each codeword a little. With the original squares,
        its error would grow with the square of their distance from the origin.
        """
        if precision == "bfloat16":  # the compiler may skip a conversion there and back
            codebook = jax.lax.reduce_precision(codebook, exponent_bits=8, mantissa_bits=7)
        return cls(codebook.astype(precision), squares(codebook))

    def apply(self, function: Callable[["Codewords"], Array]) -> Array:
        """`function` of these codewords or, if they are blurred, of those in float32."""
        if self.fallback is None:
            return function(self)
        needs_float32, exact = self.fallback
        return jax.lax.cond(needs_float32, lambda: function(exact), lambda: function(self))

    def closeness(
        self, points: Float[Array, "... dim"], result: str = "float32"
    ) -> Float[Array, "... size"]:
        """2 p·c - |c|², which ranks a point's codewords as their distances do, nearest highest.

        `result` is the type to which 2 p·c is rounded.
        """
        return matmul(2 * points, self.vectors.T, self.vectors.dtype.name, result) - self.squares


def is_blurred(
    exact: Float[Array, "probes neighbors"], rounded: Array, counts: Array
) -> Bool[Array, ""]:
    """Whether bfloat16 mixes up the neighbours of some probes, as in clusters far apart.

    Args:
        exact: The neighbours' costs in float32.
        rounded: The same in bfloat16.
        counts: Which neighbours count. A probe with too few to tell is taken as mixed up.
    """
    noise, differences = (own.std(axis=1, where=counts) for own in (rounded - exact, exact))
    is_mixed = (noise > _BLUR * differences) | (counts.sum(axis=1) < 2)
    return is_mixed.mean() > _BLURRED_SHARE


def squares(rows: Float[Array, "... dim"]) -> Float[Array, "..."]:
    """Each row's squared length, in float32."""
    return jnp.sum(jnp.square(rows.astype(jnp.float32)), axis=-1)
