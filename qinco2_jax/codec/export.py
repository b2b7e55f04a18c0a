"""StableHLO programs, for serving a model without this package."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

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
        platforms: Where the programs will run. The first sets the precision.
        **options: The options of `encode`.
    """
    encoding = EncodeOptions(**options)
    limits.check_int("batch_size", batch_size, 1)
    limits.check_int("The number of platforms", len(platforms), 1)
    for platform in platforms:
        limits.check_choice("A platform", platform, PLATFORMS)
    config, model = model.config, jax.device_get(model)  # the programs belong to no mesh
    precision = encoding.scoring_precision(config, model.dim, platforms[0])
    encoding = dataclasses.replace(encoding, precision=precision)
    x = jax.ShapeDtypeStruct((batch_size, model.dim), jnp.float32)
    codes = jax.ShapeDtypeStruct((batch_size, encoding.code_width(config)), config.code_dtype)

    def program(
        function: Callable[..., Array], rows: jax.ShapeDtypeStruct, tile_on: Callable[[str], int]
    ) -> jax.export.Exported:
        """Each platform gets its own tile size: a CPU's would leave an accelerator mostly idle."""
        tiles = {name: min(tile_on(name), batch_size) for name in platforms}
        branches = {name: functools.partial(function, tile=tile) for name, tile in tiles.items()}
        chosen: Callable[..., Array] = branches[platforms[0]]
        if len(set(tiles.values())) > 1:
            chosen = functools.partial(jax.lax.platform_dependent, **branches)
        with jax.set_mesh(None):
            return jax.export.export(jax.jit(chosen), platforms=platforms)(rows)

    encode = functools.partial(coding.encode_unchecked, model, options=encoding)
    decode = functools.partial(coding.decode_unchecked, model)
    return (
        program(encode, x, lambda name: tiling.encode_tile(config, model.dim, encoding, name)),
        program(decode, codes, lambda name: tiling.decode_tile(config, model.dim, name)),
    )
