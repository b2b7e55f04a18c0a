"""`encode` and `decode`: the codec's pure functions, behind the checks that a trace allows."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer

from qinco2_jax.codec.coding import decode_unchecked, encode_unchecked
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.host.objects import as_array
from qinco2_jax.host.parallel import check_not_forked
from qinco2_jax.host.rows import as_rows, check_code_shape, checked_vectors, read_codes


def encode(
    model: Model,
    x: Float[ArrayLike, "... dim"],
    *,
    effort: float | None = None,
    beam_size: int | None = None,
    num_candidates: int | None = None,
    budget: int | None = None,
    num_steps: int | None = None,
    precision: str = "auto",
) -> Integer[Array, "... width"]:
    """Compresses vectors to codes. The options are static.

    A NumPy input is checked for NaN and infinity. A JAX array is not, since that would make the
    device wait: such a row gets arbitrary codes, and the other rows are unaffected.

    Args:
        model: The quantizer.
        x: Vectors in the training data's units, with any leading axes.
        effort: Trades speed for quality; time is about proportional to it. The default, 1,
            matches the error of the paper's A = 16, B = 32.
        beam_size: Hypotheses kept after each step (B). 1 is greedy search.
        num_candidates: Codewords scored for each hypothesis (A), as in the paper. 0 scores all.
        budget: Instead of `num_candidates`: (hypothesis, codeword) pairs scored in all, each step.
        num_steps: Gives a shorter code than the model's.
        precision: Of the candidates' scores: "float32" or "bfloat16". "auto" takes bfloat16 where
            the hardware has it, except for the paper's search and for nearly exact codes.
            Decoding is always exact.

    Returns:
        Codes of type `model.config.code_dtype`. An IVF model's begin with the list number.
    """
    options = EncodeOptions(
        effort=effort,
        beam_size=beam_size,
        num_candidates=num_candidates,
        budget=budget,
        num_steps=num_steps,
        precision=precision,
    )
    check_not_forked()
    return encode_unchecked(model, checked_vectors(x, model.dim), options)


def decode(model: Model, codes: Integer[ArrayLike, "... width"]) -> Float[Array, "... dim"]:
    """Reconstructs vectors from codes, or from their first columns, at full float32 precision.

    It is differentiable in the model. A code out of range raises an error if `codes` is a NumPy
    array, and makes its row NaN if it is a JAX array.
    """
    check_not_forked()
    array = as_array(codes)
    check_code_shape(array, model.config)
    if not isinstance(array, jax.Array):
        rows = as_rows(np.reshape(array, (-1, array.shape[-1])))
        array = read_codes(rows, model.config).reshape(array.shape)
    return decode_unchecked(model, array)
