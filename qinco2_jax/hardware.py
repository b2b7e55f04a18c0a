"""The chip that programs are written for: its kind, its fast precision and its memory.

That is JAX's default backend, unless the environment variable QINCO2_CHIP or `targeting` names
another kind. A program that was written for one kind runs on all, only more slowly.
"""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

from qinco2_jax import limits

KINDS = ("cpu", "gpu", "tpu")

_FIRST_CUDA_WITH_BFLOAT16 = 8.0  # Ampere
_ASSUMED_MEMORY = 8 * 2**30
_MAX_BITS_IN_BFLOAT16 = 4  # of code for each dimension; the rounding still costs nothing there

_target = jax.make_user_context(None)  # `jit` traces again when this changes


class Chip(NamedTuple):
    """What a program has to know of a device.

    Attributes:
        kind: One of `KINDS`.
        has_bfloat16: Whether it multiplies bfloat16 natively. Elsewhere that only adds roundings.
        memory: In bytes. A CPU's is not used.
    """

    kind: str
    has_bfloat16: bool = True
    memory: int = _ASSUMED_MEMORY

    def fast_precision(self, bits: float, dim: int) -> str:
        """The fastest in which a code of so many bits can be chosen for such vectors.

        No step corrects the rounding of an earlier one, and a nearly exact code would show it.
        """
        is_coarse = bits <= _MAX_BITS_IN_BFLOAT16 * dim
        return "bfloat16" if self.has_bfloat16 and is_coarse else "float32"

    def bulk_precision(self, bits: float, dim: int) -> str:
        """That of gradients, k-means and scans. On a CPU, bfloat16 does not make them faster."""
        return "float32" if self.kind == "cpu" else self.fast_precision(bits, dim)


def chip() -> Chip:
    """The one for which the current thread writes programs."""
    if _target.value is not None:
        return _target.value
    kind = os.environ.get("QINCO2_CHIP") or jax.default_backend()
    if os.environ.get("QINCO2_CHIP"):
        limits.check_choice("QINCO2_CHIP", kind, KINDS)
    return of_platform(kind)


def targeting(target: Chip) -> Any:
    """A context in which this thread writes its programs for `target`."""
    return _target(target)


def of_platform(platform: str) -> Chip:
    """This machine's chip, if it is of that platform, and otherwise a typical one."""
    kind = platform if platform in KINDS else "gpu"  # "cuda", "rocm", and what plug-ins add
    if kind == "cpu":
        return Chip(kind, "avx512_bf16" in cpu_features())
    if jax.default_backend() not in (kind, platform):
        return Chip(kind)
    device = jax.local_devices()[0]
    capability = str(getattr(device, "compute_capability", ""))  # AMD's are names, such as gfx90a
    is_old_cuda = "." in capability and float(capability) < _FIRST_CUDA_WITH_BFLOAT16
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    return Chip(kind, not is_old_cuda, memory)


@functools.cache
def cpu_features() -> frozenset[str]:
    """The instruction sets of an x86 CPU under Linux, and otherwise none."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("flags"):
                return frozenset(line.split()[2:])
    return frozenset()
