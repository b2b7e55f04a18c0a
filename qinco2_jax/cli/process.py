"""What a command may set for its process and the library may not: threads, caches, XLA's flags."""

import contextlib
import functools
import gc
import importlib
import os
import sys
from pathlib import Path
from types import ModuleType

import joblib
import threadpoolctl

from qinco2_jax.host import parallel

_NO_GPU_TUNING = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"
_ROWS_A_DEVICE, _MAX_CPU_DEVICES = 64, 8  # what a device repeats costs about as much as 64 rows
# By default XLA aborts if one device waits a minute for another, as it may after Ctrl-Z.
_PATIENT_DEVICES = "--xla_cpu_collective_call_terminate_timeout_seconds=10000000"


@functools.cache
def import_quickly(name: str) -> ModuleType:
    """Imports a module, and keeps the garbage collector off all that the import has made.

    Those objects live to the end. Looking through JAX's again and again would take half a second.
    """
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def limit_threads() -> None:
    """Holds every pool of threads to `OMP_NUM_THREADS` and the CPU quota, before JAX computes."""
    cores = min(parallel.num_cores(), joblib.cpu_count())
    if cores < parallel.visible_cores():
        os.environ.setdefault("PJRT_NPROC", str(cores))  # the size of XLA's pool
        os.environ["OMP_NUM_THREADS"] = str(cores)  # for our own pools, and libraries yet to load
        threadpoolctl.threadpool_limits(cores)


def use_compilation_cache() -> None:
    """Keeps compiled programs in the user's cache folder, unless JAX has been told otherwise."""
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        # XLA would keep a cache of its own there, which processes cannot safely write at once.
        _configure_jax("jax_persistent_cache_enable_xla_caches", "none")
    jax, name = sys.modules.get("jax"), "jax_compilation_cache_dir"
    if (jax.config.values[name] if jax else os.environ.get(name.upper())) is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):  # without a home, just compile
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qinco2-jax"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _configure_jax(name, str(folder))
            _configure_jax("jax_persistent_cache_min_compile_time_secs", 0.2)


def skip_gpu_tuning() -> None:
    """Leaves a GPU's products to cuBLAS. It must come before JAX computes.

    By default XLA compiles and times many kernels for each product. On an H100 that takes most of a
    short job's time, and gains a few per cent.
    """
    _add_xla_flags(_NO_GPU_TUNING)


def split_cpu(batch_size: int) -> None:
    """Makes a JAX device of each core, for one process that trains. JAX must not have started.

    XLA's own threads gain little on an update's small products. But every device repeats some of
    the optimiser's work and holds a model, so many cores become a few devices, which share them.
    """
    import jax

    is_chosen = "platform_device_count" in os.environ.get("XLA_FLAGS", "")
    is_chosen |= jax.config.values["jax_num_cpu_devices"] >= 0
    devices = min(parallel.num_cores(), batch_size // _ROWS_A_DEVICE, _MAX_CPU_DEVICES)
    if not is_chosen and devices > 1 and _add_xla_flags(_PATIENT_DEVICES):
        with contextlib.suppress(RuntimeError):  # a plugin has started JAX
            jax.config.update("jax_num_cpu_devices", devices)


def import_tensorboard() -> None:
    """Imports tensorboardX, if it is installed, without PyTorch.

    It would spend over a second on importing that, for the sake of a type annotation.
    """
    if "torch" not in sys.modules:
        sys.modules["torch"] = None  # type: ignore[assignment]  # so that importing it fails
        with contextlib.suppress(ModuleNotFoundError):
            import_quickly("tensorboardX")
        del sys.modules["torch"]


def _configure_jax(name: str, value: object) -> None:
    """Changes a setting without importing JAX, which reads the environment when it is imported."""
    if jax := sys.modules.get("jax"):
        jax.config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


def _add_xla_flags(flags: str) -> bool:
    """Puts flags before the user's own, which then win. It cannot if XLA_FLAGS names a file."""
    given = os.environ.get("XLA_FLAGS", "").strip()
    if flags not in given and given[:1] in ("", "-"):
        os.environ["XLA_FLAGS"] = f"{flags} {given}"
    return flags in os.environ["XLA_FLAGS"]
