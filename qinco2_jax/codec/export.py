"""StableHLO programs, for serving a model without this package."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import jax
import jax.numpy as jnp

from qinco2_jax import limits
from qinco2_jax.codec import coding, tiling
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeArguments, EncodeOptions

PLATFORMS = ("cpu", "cuda", "rocm", "tpu")


def export(
    model: Model,
    batch_size: int,
    *,
    platforms: Sequence[str] = ("cpu",),
    **options: Unpack[EncodeArguments],
) -> tuple[jax.export.Exported, jax.export.Exported]:
    """`encode` and `decode` for `batch_size` rows, with the weights inside.

    Args:
        model: The quantizer.
        batch_size: The rows that each call takes.
        platforms: Where the programs will run. The first sets the tile size and the precision.
        **options: The options of `encode`.
    """
    encoding = EncodeOptions(**options)
    limits.check_int("batch_size", batch_size, 1)
    limits.check_int("The number of platforms", len(platforms), 1)
    for platform in platforms:
        limits.check_choice("A platform", platform, PLATFORMS)
    config = model.config
    precision = encoding.scoring_precision(config, model.dim, platforms[0])
    encoding = dataclasses.replace(encoding, precision=precision)
    x = jax.ShapeDtypeStruct((batch_size, model.dim), jnp.float32)
    codes = jax.ShapeDtypeStruct((batch_size, encoding.code_width(config)), config.code_dtype)
    encode_tile = tiling.encode_tile(config, model.dim, encoding, platforms[0])
    decode_tile = tiling.decode_tile(config, model.dim, platforms[0])
    encode = jax.jit(lambda x: coding.encode_unchecked(model, x, encoding, encode_tile))
    decode = jax.jit(lambda codes: coding.decode_unchecked(model, codes, decode_tile))
    return (
        jax.export.export(encode, platforms=platforms)(x),
        jax.export.export(decode, platforms=platforms)(codes),
    )
