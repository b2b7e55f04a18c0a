"""Reading the updates' reports late, so that the device always has an update to work on."""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qinco2_jax.training import hosts
from qinco2_jax.training.update import Control, Report


class Pace(NamedTuple):
    """How far the host runs ahead. It is the same on every host, so all read at the same update.

    Attributes:
        ahead: The most updates that are unfinished while the host prepares the next. This keeps
            the host's clock, which a time budget follows, close to the device's work.
        group: The reports that one transfer brings to the host.
    """

    ahead: int
    group: int


def choose_pace() -> Pace:
    """The pace for this run's devices.

    Several hosts learn only from the reports that one of them must stop, so they read sooner. On
    CPUs, whose updates may take many seconds, they read each report as soon as its update ends.
    """
    is_alone = jax.process_count() == 1
    if jax.default_backend() == "cpu":
        return Pace(ahead=1, group=32) if is_alone else Pace(ahead=0, group=1)
    return Pace(ahead=4, group=32 if is_alone else 16)


class Reports:
    """A queue of reports, which go in as device arrays and come out in order, in NumPy."""

    def __init__(self, pace: Pace) -> None:
        self._pace, self._count = pace, 0
        self._unfinished: collections.deque[Report] = collections.deque()
        self._group: list[Report] = []
        # Groups on their way to the host: the count at which each may be read, and its contents.
        self._sent: collections.deque[tuple[int, list[Report], Array]] = collections.deque()

    def add(self, report: Report, own: Control, must_pause: bool) -> tuple[list[Report], bool]:
        """Takes the report of an update that was just sent with the control `own`.

        Returns:
            The reports that have arrived, and whether the run pauses. It does if it must, or if any
            host wants to save or stop. Then this waits for every update.
        """
        self._count += 1
        self._group.append(report)
        if len(self._group) == self._pace.group:
            self._send()
        self._unfinished.append(report)
        if len(self._unfinished) > self._pace.ahead:
            self._unfinished.popleft().gradient_norm.block_until_ready()
        arrived = self._receive() if self._sent and self._sent[0][0] <= self._count else []
        # All hosts must pause after the same update, so with several the reports decide.
        agreed = [own] if jax.process_count() == 1 else [each.control for each in arrived]
        wishes = [(c.progress >= 1) + c.should_save + c.should_stop for c in agreed]
        if not (must_pause or np.any(wishes)):
            return arrived, False
        if self._group:
            self._send()
        return arrived + [each for _ in range(len(self._sent)) for each in self._receive()], True

    def _send(self) -> None:
        group, self._group = self._group, []
        padding = group[-1:] * (self._pace.group - len(group))  # so that one program serves all
        packed = _pack(group + padding)
        packed.copy_to_host_async()
        self._sent.append((self._count + self._pace.ahead, group, packed))

    def _receive(self) -> list[Report]:
        _, group, packed = self._sent.popleft()
        leaves, structure = jax.tree.flatten(group[0])
        rows = hosts.to_host(packed)[: len(group)]
        parts = np.split(rows, np.cumsum([leaf.size for leaf in leaves[:-1]]), axis=1)
        columns = [part.reshape(-1, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        return [jax.tree.unflatten(structure, values) for values in zip(*columns, strict=True)]


@jax.jit
def _pack(reports: list[Report]) -> Float[Array, "reports values"]:
    return jnp.hstack(jax.tree.leaves(reports)).reshape(len(reports), -1)
