"""Child processes that start in milliseconds, since a server has imported their libraries.

A test of what a process imports, or of how it starts, needs `support.start` instead.
"""

import gc
import multiprocessing
import os
import runpy
import sys
import tempfile
import traceback

import jax

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(["flax.linen", "optax", "orbax.checkpoint", "scipy.sparse", "tqdm"])


class Forked:
    """`python ARGUMENTS`, or a function's call, with as much of `Popen` as the tests use."""

    def __init__(self, *arguments, devices=1):
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        job = arguments, devices, dict(os.environ), self._log.name
        self._process = _SERVER.Process(target=_run, args=job, daemon=True)
        self._process.start()
        self.kill, self.terminate = self._process.kill, self._process.terminate

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.returncode

    def communicate(self, timeout=None):
        self.wait(timeout)
        return self._log.read(), None


def _run(arguments, devices, variables, log):
    gc.freeze()
    gc.set_threshold(50_000)  # as in conftest.py
    os.environ.clear()
    os.environ.update(variables)
    jax.config.update("jax_num_cpu_devices", devices)
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1), os.dup2(output, 2)
    first, *rest = arguments
    sys.argv = [*map(str, rest if first in ("-c", "-m") else arguments)]
    try:
        if callable(first):
            first(*rest)
        elif first == "-c":
            exec(rest[0], {"__name__": "__main__"})
        elif first == "-m":
            runpy.run_module(rest[0], run_name="__main__")
        else:
            runpy.run_path(str(first), run_name="__main__")
    except Exception:
        traceback.print_exc()  # now, since leaving the cluster may wait for the others
        sys.exit(1)
    finally:
        jax.distributed.shutdown()  # as JAX's exit handler would, which `multiprocessing` skips
