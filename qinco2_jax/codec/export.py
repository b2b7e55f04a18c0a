"""StableHLO programs, for serving a model without this package."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qinco2_jax import hardware, limits
from qinco2_jax.codec import coding, modes
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeArguments, EncodeOptions

PLATFORMS = ("cpu", "cuda", "rocm", "tpu")


@modes.usual()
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
        platforms: Where the programs will run. Each gets the form that suits it.
        **options: The options of `encode`.
    """
    encoding = EncodeOptions(**options)
    limits.check_int("batch_size", batch_size, 1)
    limits.check_int("The number of platforms", len(platforms), 1)
    for platform in platforms:
        limits.check_choice("A platform", platform, PLATFORMS)
    config, model = model.config, jax.device_get(model)  # the programs belong to no mesh
    x = jax.ShapeDtypeStruct((batch_size, model.dim), jnp.float32)
    codes = jax.ShapeDtypeStruct((batch_size, encoding.code_width(config)), config.code_dtype)

    def program(function: Callable[[Array], Array], rows: Any) -> jax.export.Exported:
        def written_for(platform: str, rows: Array) -> Array:
            with hardware.targeting(hardware.of_platform(platform)):
                return function(rows)

        branches = {name: functools.partial(written_for, name) for name in platforms}
        chosen = functools.partial(jax.lax.platform_dependent, **branches)
        with jax.set_mesh(None):
            return jax.export.export(jax.jit(chosen), platforms=platforms)(rows)

    encode = functools.partial(coding.encode_unchecked, model, options=encoding)
    return program(encode, x), program(functools.partial(coding.decode_unchecked, model), codes)
