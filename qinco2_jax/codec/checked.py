"""The codec's pure functions, behind the checks that a trace allows."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer, UInt8

from qinco2_jax.arrays import as_array
from qinco2_jax.codec import lengths, modes, packing
from qinco2_jax.codec.checks import check_codes, checked_vectors, in_range
from qinco2_jax.codec.coding import decode_unchecked, encode_unchecked, top_codes
from qinco2_jax.codec.lengths import NumSteps
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeOptions, check_top_k
from qinco2_jax.errors import InputError
from qinco2_jax.forks import check_not_forked


@modes.usual()
def encode(
    model: Model,
    x: Float[ArrayLike, "... dim"],
    *,
    effort: float | None = None,
    beam_size: int | None = None,
    num_candidates: int | None = None,
    budget: int | None = None,
    num_steps: NumSteps = None,
    precision: str = "auto",
    top_k: int | None = None,
) -> Integer[Array, "... width"]:
    """Compresses vectors to codes. The options are static, apart from an array of `num_steps`.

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
        num_steps: An integer gives shorter codes than the model's. An array, which may be traced,
            gives each vector its own number of steps, and broadcasts to the leading axes. The codes
            then keep their full width: each is the best for its own length, and ends in zeros.
        precision: Of the candidates' scores: "float32" or "bfloat16". "auto" takes bfloat16 where
            the hardware has it, except for the paper's search and for nearly exact codes.
            Decoding is always exact.
        top_k: Gives so many different codes for each vector, with shape (..., top_k, width). The
            first is the usual code, and the others follow from the best to the worst. If the
            search ends with too few, a wider one finds the others, and may find a better one.

    Returns:
        Codes of type `model.config.code_dtype`. An IVF model's begin with the list number.
    """
    check_not_forked()
    x = checked_vectors(x, model.dim)
    steps, own_lengths = lengths.parse(num_steps, model.config, x.shape[:-1])
    options = EncodeOptions(
        effort=effort,
        beam_size=beam_size,
        num_candidates=num_candidates,
        budget=budget,
        num_steps=steps,
        precision=precision,
    )
    if top_k is None:
        return encode_unchecked(model, x, options, lengths=own_lengths)
    # A JAX array's values are unknown here, so there must be enough codes even of one step.
    fewest = 1 if isinstance(num_steps, jax.Array) else model.config.num_steps
    if not isinstance(num_steps, jax.Array | None):
        fewest = int(np.min(np.asarray(num_steps, int), initial=fewest))
    top_k = check_top_k(model.config, top_k, fewest + bool(model.config.num_lists))
    return top_codes(model, x, options, top_k, own_lengths)


@modes.usual()
def decode(
    model: Model,
    codes: Integer[ArrayLike, "... width"],
    *,
    num_steps: NumSteps = None,
    every_step: bool = False,
) -> Float[Array, "... dim"]:
    """Reconstructs vectors from codes, or from their first columns, at full float32 precision.

    It is differentiable in the model. A code or a number of steps that is out of range raises an
    error if it is in a NumPy array, and makes its row NaN if it is in a JAX array.

    Args:
        model: The quantizer.
        codes: With any leading axes.
        num_steps: How many steps to decode: an integer, or an array as for `encode`. The later
            columns are ignored. By default all are decoded.
        every_step: Gives the reconstruction after each column, with shape (..., width, dim). Beyond
            a vector's own number of steps, its last reconstruction repeats.
    """
    check_not_forked()
    config, array = model.config, as_array(codes)
    check_codes(array, model)
    has_lists = bool(config.num_lists)
    most = array.shape[-1] - has_lists
    steps, own_lengths = lengths.parse(num_steps, config, array.shape[:-1], most)
    if steps is not None:
        array = array[..., : steps + has_lists]
    elif not isinstance(num_steps, jax.Array | None) and not isinstance(array, jax.Array):
        is_used = np.arange(array.shape[-1]) < np.asarray(num_steps, int)[..., None] + has_lists
        array = np.where(is_used, array, 0)
    # Which columns count may be known only on the device, which then does the check.
    array = array[...] if isinstance(num_steps, jax.Array) else _checked_codes(model, array)
    return decode_unchecked(model, array, lengths=own_lengths, every_step=every_step)


@modes.usual()
def pack_codes(model: Model, codes: Integer[ArrayLike, "... width"]) -> UInt8[Array, "... bytes"]:
    """Packs each code, or its first columns, into bytes: 4 codes of 1,024 codewords take 5.

    Each column takes as many bits as its highest value needs. The lowest bits come first, as in
    Faiss. It works inside `jit`. A NumPy array is checked, and gives a NumPy array. A JAX array
    is not, and a code that is out of range there loses its highest bits.
    """
    array = as_array(codes)
    check_codes(array, model)
    return packing.pack(model.config, _checked_codes(model, array))


@modes.usual()
def unpack_codes(
    model: Model, packed: UInt8[ArrayLike, "... bytes"], *, num_steps: int | None = None
) -> Integer[Array, "... width"]:
    """The reverse of `pack_codes`. Codes that are shorter than the model's need `num_steps`."""
    config, array = model.config, as_array(packed)
    width = EncodeOptions(num_steps=num_steps).code_width(config)
    size = packing.num_bytes(config, width)
    if array.dtype != np.uint8 or array.shape[-1:] != (size,):
        raise InputError(
            f"The packed codes are {array.dtype} of shape {tuple(array.shape)}, but "
            f"{num_steps or config.num_steps} steps of this model take uint8 of shape "
            f"(n, {size}). For shorter codes, give num_steps."
        )
    return packing.unpack(config, array[...], width)


def _checked_codes(model: Model, codes: Any) -> Any:
    """Refuses a code that is out of range, unless it is in a JAX array."""
    if isinstance(codes, jax.Array):
        return codes
    return in_range(np.reshape(codes, (-1, codes.shape[-1])), model.config).reshape(codes.shape)
