"""What this machine multiplies fastest."""

import contextlib
import functools
from pathlib import Path

import jax

_FIRST_CUDA_WITH_BFLOAT16 = 8.0  # Ampere


def fastest_precision(platform: str | None = None) -> str:
    """bfloat16 where the hardware multiplies it natively. Elsewhere it would only add roundings."""
    platform = platform or jax.default_backend()
    if platform == "cpu":
        is_native = "avx512_bf16" in cpu_features()
    elif platform == jax.default_backend() == "gpu":
        capability = str(getattr(jax.local_devices()[0], "compute_capability", ""))
        is_old_cuda = "." in capability and float(capability) < _FIRST_CUDA_WITH_BFLOAT16
        is_native = not is_old_cuda  # AMD's have names such as gfx90a
    else:
        is_native = True
    return "bfloat16" if is_native else "float32"


@functools.cache
def cpu_features() -> frozenset[str]:
    """The instruction sets of an x86 CPU under Linux, and otherwise none."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("flags"):
                return frozenset(line.split()[2:])
    return frozenset()
