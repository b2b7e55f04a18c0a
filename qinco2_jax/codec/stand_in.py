"""A model's additive decoder in pure JAX: fitting its tables, and decoding with them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qinco2_jax.codec import additive, coding, forms, product
from qinco2_jax.codec.model import Model

# One (codewords, dim) table for each column before the product codes, in normalised units.
Codebooks = tuple[Array, ...]

_ROWS_PER_CODEWORD = 128
_RIDGE = 2.0  # each codeword counts as so many samples that need no correction
_TOLERANCE = 0.02  # a closer fit does not improve the ranking


def sample_size(model: Model) -> int:
    """How many codes `fit` needs."""
    return _ROWS_PER_CODEWORD * min(model.config.codebook_size, 1024) * model.config.has_network


def fit(model: Model, codes: Int[Array, "rows width"]) -> Codebooks:
    """The model's own codebooks, corrected by least squares towards what these codes decode to.

    Without a network the codebooks are exact, and no codes are needed.
    """
    codes = codes[:, : model.config.network_width]
    steps = model.params.get("steps", {})
    later = steps.get("preselector_codebook", steps.get("codebook", ()))
    tables = (model.params["first_codebook"], *later)[: codes.shape[1]]
    if not len(codes):
        return tables
    decoded = (coding.decode_unchecked(model, codes) - model.mean) / model.scale
    targets = jnp.nan_to_num(decoded - additive.decode(tables, codes))
    cuts = np.cumsum([len(table) for table in tables[:-1]], dtype=int)

    def sums(rows: Array) -> Array:
        """For each codeword, the sum of the rows whose codes have it."""
        columns = zip(tables, codes.T, strict=True)
        return jnp.concatenate([forms.current().sums(rows, c, len(table)) for table, c in columns])

    def times_gram(stacked: Array) -> Array:
        return sums(additive.decode(jnp.split(stacked, cuts), codes)) + _RIDGE * stacked

    counts = sums(jnp.ones_like(targets[:, :1])) + _RIDGE
    _, result = jax.lax.while_loop(
        lambda state: (state[0] < additive.MAX_SWEEPS) & state[1].is_unfinished(_TOLERANCE),
        lambda state: (state[0] + 1, state[1].swept(times_gram, counts)),
        (0, additive.Fit.start(sums(targets), counts)),
    )
    return tuple(map(jnp.add, tables, jnp.split(result.solution, cuts)))


def decode(
    model: Model, tables: Codebooks, codes: Int[Array, "rows width"], precision: str
) -> Float[Array, "rows dim"]:
    """Normalised approximations. Product codes are additive already, and so decode exactly."""
    take = forms.current(precision).take
    vectors: Any = sum(take(table, codes[:, m]).astype("f4") for m, table in enumerate(tables))
    if codes.shape[1] > len(tables):
        vectors += product.decode(model.params["product"], codes[:, len(tables) :])
    return vectors
