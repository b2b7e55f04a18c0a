"""`jit` for a program whose first call on a CPU would be mostly compiling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# With these the default `encode` compiles in 60% of the time, and runs as fast. Only JAX 0.10 has
# the older code generator.
_LESS_OPTIMISED = {"xla_backend_optimization_level": 1}
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def quick_jit(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Inside a caller's own transformation it is a plain `jit`, since that takes no options."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jit = functools.partial(jax.jit, function, static_argnames=static)
        plain, quick = jit(), jit(compiler_options=_LESS_OPTIMISED | _OLDER_GENERATOR)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            is_quick = (
                jax.default_backend() == "cpu"
                and not jax.config.values["jax_disable_most_optimizations"]
                and get_opaque_trace_state() == _UNTRACED
            )
            return (quick if is_quick else plain)(*arguments, **options)

        return call

    return decorate
