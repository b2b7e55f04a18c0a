"""How near points lie to the codewords of a plain codebook, by one matrix product."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qinco2_jax.codec.network import matmul


class Codewords(NamedTuple):
    """A codebook in the type of the product. Make it once, and compare many points with it."""

    vectors: Float[Array, "... size dim"]
    squares: Float[Array, "... size"]

    @classmethod
    def of(cls, codebook: Float[Array, "... size dim"], precision: str) -> "Codewords":
        """The squares are those of the rounded codewords.

        Rounding then only moves each point and each codeword a little. With the original squares,
        its error would grow with the square of their distance from the origin.
        """
        if precision == "bfloat16":  # the compiler may skip a conversion there and back
            codebook = jax.lax.reduce_precision(codebook, exponent_bits=8, mantissa_bits=7)
        return cls(codebook.astype(precision), squares(codebook))

    def closeness(
        self, points: Float[Array, "... dim"], result: str = "float32"
    ) -> Float[Array, "... size"]:
        """2 p·c - |c|², which ranks a point's codewords as their distances do, nearest highest.

        `result` is the type to which 2 p·c is rounded.
        """
        return matmul(2 * points, self.vectors.T, self.vectors.dtype.name, result) - self.squares


def squares(rows: Float[Array, "... dim"]) -> Float[Array, "..."]:
    """Each row's squared length, in float32."""
    return jnp.sum(jnp.square(rows.astype(jnp.float32)), axis=-1)
