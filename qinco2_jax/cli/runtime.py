"""Joining several processes into one run, which a command may do and the library may not."""

import re

import jax

from qinco2_jax import limits
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.errors import InputError

CLUSTER_FLAGS = (
    "coordinator_address",
    "num_processes",
    "process_id",
    "local_device_ids",
    "detect_cluster",
)

_LOOPBACK = ("127.", "localhost:", "[::1]:")


def define_cluster(values: Flags) -> None:
    """The flags that join several processes into one run."""
    define(values, "coordinator_address", str, None, "HOST:PORT of process 0, to join processes.")
    define(values, "num_processes", int, None, "How many processes there are.")
    define(values, "process_id", int, None, "This one's number, from 0.")
    define(values, "local_device_ids", str, None, "This process's GPUs, as 0,1. By default all.")
    define(values, "detect_cluster", bool, False, "Or let JAX ask the cluster, as on a TPU pod.")


def join_cluster(values: Flags, exit_seconds: int) -> None:
    """Starts `jax.distributed` if the flags ask for it. Nothing is probed unless they say so.

    A process that ends waits up to `exit_seconds` for the others, and then takes them down.
    """
    explicit = (values.coordinator_address, values.num_processes, values.process_id)
    if values.detect_cluster:
        jax.distributed.initialize(*explicit, shutdown_timeout_seconds=exit_seconds)
    elif explicit != (None, None, None):
        if None in explicit:
            raise InputError("Give all of --coordinator_address, --num_processes and --process_id.")
        address = values.coordinator_address
        limits.check_int("num_processes", values.num_processes, 1)
        limits.check_int("process_id", values.process_id, 0, values.num_processes - 1)
        if not re.fullmatch(r".+:\d{1,5}", address):
            raise InputError(f"--coordinator_address takes HOST:PORT, not {address!r}.")
        devices = values.local_device_ids
        if devices and not re.fullmatch(r"\d+(,\d+)*", devices):
            raise InputError(f"--local_device_ids takes numbers such as 0,1, not {devices!r}.")
        # The command handles SIGTERM itself.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(
            *explicit,
            local_device_ids=[int(i) for i in devices.split(",")] if devices else None,
            shutdown_timeout_seconds=exit_seconds,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address if address.startswith(_LOOPBACK) else None,
        )
    if jax.process_count() > 1 and jax.default_backend() == "cpu":
        # Only process 0 writes the cache. With JAX 0.12 its cached step and the others' newly
        # compiled ones then wait for each other for ever.
        jax.config.update("jax_enable_compilation_cache", False)
