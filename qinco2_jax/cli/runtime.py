"""The flags that join processes into a cluster. A process that is alone needs no JAX here."""

import contextlib
import re
import socket
import sys
from collections.abc import Iterator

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

_WEEK_MILLISECONDS = 7 * 24 * 3600 * 1000
_LOOPBACK = ("127.", "localhost", "::1")


def define_cluster(values: Flags) -> None:
    """The flags that join several processes into one run."""
    define(values, "coordinator_address", str, None, "HOST:PORT of process 0, to join processes.")
    define(values, "num_processes", int, None, "How many processes there are.")
    define(values, "process_id", int, None, "This process's number, from 0.")
    define(values, "local_device_ids", str, None, "This process's GPUs, as 0,1. By default all.")
    define(values, "detect_cluster", bool, False, "Lets JAX find the processes, as on a TPU pod.")


def is_alone(values: Flags) -> bool:
    """Whether the flags ask for no cluster."""
    return values.coordinator_address is None and not values.detect_cluster


def join_cluster(values: Flags) -> None:
    """Starts `jax.distributed` if the flags ask for it. Nothing is probed unless they say so."""
    explicit = (values.coordinator_address, values.num_processes, values.process_id)
    devices = _checked(values)
    if is_alone(values):
        return
    import jax

    from qinco2_jax.training import hosts

    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        *explicit,
        local_device_ids=devices,
        cluster_detection_method=None if values.detect_cluster else "deactivate",
        coordinator_bind_address=_own_address(explicit[0]) if not explicit[2] else None,
    )
    if not hosts.may_cache():
        jax.config.update("jax_enable_compilation_cache", False)


@contextlib.contextmanager
def working_alone(values: Flags) -> Iterator[tuple[int, int]]:
    """This process's number, and how many there are, for work that they do not share.

    Joined processes abort if one ends five minutes before another. So they join only if JAX has to
    find their numbers, and then wait for each other before they end.
    """
    if values.detect_cluster:
        import jax

        join_cluster(values)
        yield jax.process_index(), jax.process_count()
        wait_for_all()
        return
    if devices := _checked(values):
        import jax

        for name in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
            jax.config.update(name, ",".join(map(str, devices)))
    yield values.process_id or 0, values.num_processes or 1


def wait_for_all() -> None:
    """A barrier without the time limits of JAX's public ones."""
    try:
        client = sys.modules["jax._src.distributed"].global_state.client
    except (KeyError, AttributeError):  # a JAX release has moved this private name
        from qinco2_jax.training import hosts

        hosts.meet()
        return
    if client is not None:
        client.wait_at_barrier("qinco2-finished", _WEEK_MILLISECONDS)


def _own_address(address: str | None) -> str | None:
    """Where the coordinator listens, which asks nobody who they are. None is every interface.

    That is needed where the others know this host by an address that it does not have itself,
    because it is translated on the way.
    """
    host, _, port = (address or "").rpartition(":")
    host = host.strip("[]")
    if not host or host.startswith(_LOOPBACK):
        return address
    try:
        answers = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)
    except OSError:
        return None
    outer = [(family, a[0]) for family, *_, a in answers if not str(a[0]).startswith(_LOOPBACK)]
    if not outer:
        raise InputError(
            f"On this host, {host} stands only for the loopback address. In its place, give the "
            "IP address by which the other processes reach this host, or 127.0.0.1 if all run here."
        )
    for family, found in outer:
        with contextlib.suppress(OSError), socket.socket(family) as trial:
            trial.bind((found, 0))
            return f"[{found}]:{port}" if family == socket.AF_INET6 else f"{found}:{port}"
    return None


def _checked(values: Flags) -> list[int] | None:
    """--local_device_ids, once all the flags have been found to make sense."""
    address, devices = values.coordinator_address, values.local_device_ids
    explicit = (address, values.num_processes, values.process_id)
    if explicit != (None, None, None) and not values.detect_cluster:
        if None in explicit:
            raise InputError("Give all of --coordinator_address, --num_processes and --process_id.")
        limits.check_int("num_processes", values.num_processes, 1)
        limits.check_int("process_id", values.process_id, 0, values.num_processes - 1)
    if address is not None and not re.fullmatch(r".+:\d{1,5}", address):
        raise InputError(f"--coordinator_address takes HOST:PORT, not {address!r}.")
    if devices and not re.fullmatch(r"\d+(,\d+)*", devices):
        raise InputError(f"--local_device_ids takes numbers such as 0,1, not {devices!r}.")
    return [int(number) for number in devices.split(",")] if devices else None
