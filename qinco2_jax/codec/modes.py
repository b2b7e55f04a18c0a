"""A caller's strict modes are for the caller's own code, so ours runs without them."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual() -> Iterator[None]:
    """JAX's usual broadcasting, promotion and transfers, in this thread. It is also a decorator.

    Every public function that computes with JAX has it. So has whatever JAX calls after that
    function has returned, such as a rule for `vmap`, and whatever runs in another thread.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield
