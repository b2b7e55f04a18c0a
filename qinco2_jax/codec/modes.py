"""A caller's strict modes are for the caller's own code, so ours runs without them."""

import contextlib
import operator
from collections.abc import Iterator

import jax

_WAYS = ("host_to_device", "device_to_device", "device_to_host")
_current = operator.attrgetter(
    "jax_numpy_rank_promotion",
    "jax_numpy_dtype_promotion",
    *(f"jax_transfer_guard_{way}" for way in _WAYS),
)


@contextlib.contextmanager
def usual() -> Iterator[None]:
    """JAX's usual broadcasting, promotion and transfers, in this thread. It is also a decorator.

    Every public function that computes with JAX has it. So has whatever JAX calls after that
    function has returned, such as a rule for `vmap`, and whatever runs in another thread.
    """
    if {"allow", "standard", None}.issuperset(_current(jax.config)):
        yield  # setting them would take longer than an empty `jit` does
        return
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield
