"""JAX does not survive a fork. From its import on, this module notices one."""

import os
import sys

from qinco2_jax.errors import InputError

_lost_threads = False


def _note_fork() -> None:
    global _lost_threads
    # JAX's public accessors would start a backend. If a release moves this private name, forks go
    # unnoticed, but nothing else is lost.
    _lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def check_not_forked() -> None:
    """Refuses work that would wait for ever on threads that a fork left behind."""
    if _lost_threads:
        raise InputError(
            "This process is a fork of one that had already used JAX, whose threads do not survive "
            'a fork. Use threads, or start workers with multiprocessing.get_context("spawn").'
        )


os.register_at_fork(after_in_child=_note_fork)
