"""A step of the beam search for a model without a network, from tables and with no residuals.

A hypothesis is a sum of codewords, x̂ = Σ c_j. Adding c takes this much off its squared error:

    2 (x - x̂)·c - |c|²  =  (2 x·c - |c|²) - Σ 2 c_j·c

The first term is the same for all hypotheses, and the others for all vectors. So a hypothesis costs
a row of a table for each of its codewords, and no product with the vectors' dimension.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qinco2_jax.codec.forms import gather
from qinco2_jax.codec.model import Params
from qinco2_jax.codec.nearness import Codewords, squares
from qinco2_jax.codec.network import matmul

_AT_ONCE = 4  # rows that one pass over the scores subtracts
_FINE = 1e-4  # of a squared length. At 1e-6, the rounding of the errors added 1% to the MSE.


class Tables(NamedTuple):
    """What is the same for all vectors. Those of a model serve its shorter codes too.

    Attributes:
        products: 2 c_j·c. For each step in turn, a block of rows for every codebook before it. A
            block of zeros ends them.
        squares: |c|².
        is_fine: Which codebooks take less off an error than the first steps' rounding may hide.
    """

    products: Float[Array, "rows size"]
    squares: Float[Array, "width size"]
    is_fine: Bool[Array, " width"]


class Beam(NamedTuple):
    """The hypotheses' squared errors, and their codes without a list's number.

    The columns of later steps hold anything.
    """

    errors: Float[Array, " beam"]
    codes: Int[Array, "beam width"]


def codebooks(params: Params, has_lists: bool, steps: int) -> Float[Array, "width size dim"]:
    """Those of `Beam.codes`. Lists are too many, so the vector loses its centroid beforehand."""
    later = jnp.asarray(params["steps"]["codebook"][:steps])
    return later if has_lists else jnp.concatenate([params["first_codebook"][None], later])


def tables(codebooks: Float[Array, "width size dim"]) -> Tables:
    """Those of these codebooks."""
    later, earlier = (np.append(side, 0) for side in np.tril_indices(len(codebooks), -1))

    def block(pair: tuple[Array, Array]) -> Array:
        left = jnp.where(pair[0] < pair[1], 2 * codebooks[pair[0]], 0)
        return matmul(left, codebooks[pair[1]].T, "float32")

    products = jax.lax.collapse(jax.lax.map(block, (earlier, later)), 0, 2)
    lengths = squares(codebooks)
    typical = jax.lax.top_k(lengths, (lengths.shape[1] + 1) // 2)[0][:, -1]  # the medians
    return Tables(products, lengths, typical < _FINE * typical.max())


def start(residuals: Float[Array, "beam dim"], first: Int[Array, " beam"], width: int) -> Beam:
    """The beam after the first codebook."""
    return Beam(squares(residuals), jnp.broadcast_to(first[:, None], (len(first), width)))


def residuals(beam: Beam, x: Array, codebooks: Array, column: Array | int) -> Array:
    """What each hypothesis leaves of `x` before this column."""

    def subtract(earlier: Array, left: Array) -> Array:
        return left - gather(codebooks[earlier], beam.codes[:, earlier])

    return jax.lax.fori_loop(0, column, subtract, jnp.broadcast_to(x, (len(beam.codes), len(x))))


def measured(beam: Beam, x: Array, codebooks: Array, column: Array | int, is_due: Array) -> Beam:
    """The beam with the errors of its `residuals`, if `is_due`."""

    def errors(zero: Array, _: Array) -> Array:
        return squares(residuals(beam, x + zero, codebooks, column))  # so it stays in the loop

    # A loop of one turn or none, since a `vmap` over models would run both branches of a `cond`.
    return beam._replace(errors=jax.lax.fori_loop(0, is_due.astype(int), errors, beam.errors))


def scores(
    tables: Tables, beam: Beam, x: Array, codebooks: Array, column: Int[Array, ""] | int
) -> Float[Array, "beam size"]:
    """The negated error of each hypothesis with each codeword of this column."""
    closeness = Codewords(codebooks[column], tables.squares[column]).closeness(x)
    width, size, _ = codebooks.shape
    columns = jnp.arange(width, dtype=jnp.int32)
    rows = (column * (column - 1) // 2 + columns) * size + beam.codes
    zeros = len(tables.products) - 1
    rows = jnp.where(columns < column, rows, zeros)
    rows = jnp.pad(rows, [(0, 0), (0, -width % _AT_ONCE)], constant_values=zeros)

    def subtract(turn: Array | int, scores: Array) -> Array:
        some = jax.lax.dynamic_slice_in_dim(rows, turn * _AT_ONCE, _AT_ONCE, axis=1)
        return scores - sum(gather(tables.products, own) for own in some.T)

    first = subtract(0, closeness - beam.errors[:, None])
    return jax.lax.fori_loop(1, -(-column // _AT_ONCE), subtract, first)


def extended(beam: Beam, errors: Array, parents: Array, codes: Array, column: Array | int) -> Beam:
    """The beam of these hypotheses with these codewords."""
    is_new = jnp.arange(beam.codes.shape[1]) == column
    return Beam(errors, jnp.where(is_new, codes[:, None], gather(beam.codes, parents)))
