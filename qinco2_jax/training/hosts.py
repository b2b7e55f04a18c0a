"""How a batch is shared among hosts and devices, and how hosts agree."""

import collections
import contextlib
import json
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache

from qinco2_jax import errors, hardware
from qinco2_jax.errors import InputError
from qinco2_jax.storage import atomic, buckets, places

_log = logging.getLogger(__name__)

Tree = TypeVar("Tree")

_NFS_SECONDS = 5


class Layout:
    """A global batch as equal micro-batches on every device, padded at the end.

    Attributes:
        share: This host's positions in the batch.
        mask: (local devices, micro-batches, rows): 1 for a real row, and 0 for padding.
    """

    def __init__(self, batch_size: int, max_rows: int) -> None:
        per_device = -(-batch_size // jax.device_count())
        micro_batches = -(-per_device // max_rows)
        shape = (jax.local_device_count(), micro_batches, -(-per_device // micro_batches))
        earlier_devices = sum(d.process_index < jax.process_index() for d in jax.devices())
        positions = earlier_devices * shape[1] * shape[2] + np.arange(np.prod(shape))
        self.share = range(batch_size)[positions[0] : positions[-1] + 1]
        self.mask = (positions < batch_size).astype(np.float32).reshape(shape)

    def arrange(self, rows: np.ndarray, filler: np.ndarray) -> np.ndarray:
        """Reshapes this host's (..., rows, dim) to (local devices, micro-batches, ..., rows, dim).

        The padding rows are copies of `filler`.
        """
        leading = rows.shape[:-2]
        padded = np.empty((*leading, self.mask.size, rows.shape[-1]), np.float32)
        padded[..., : len(self.share), :], padded[..., len(self.share) :, :] = rows, filler
        padded = padded.reshape(*leading, *self.mask.shape, -1)
        return np.moveaxis(padded, (len(leading), len(leading) + 1), (0, 1))


def is_leader() -> bool:
    """Whether this is the one host that logs and uses the workdir."""
    return jax.process_index() == 0


def say(text: str) -> None:
    """Logs a line, on one host only."""
    if is_leader():
        _log.info(text)


def may_cache() -> bool:
    """Whether these processes can use JAX's compilation cache.

    Only process 0 writes it, and a process that finds a program there does not join those that
    compile it. On a CPU or a GPU they would then wait for each other for ever.
    """
    return jax.process_count() == 1 or jax.default_backend() == "tpu"


@contextlib.contextmanager
def compiling_together() -> Iterator[None]:
    """Turns the compilation cache off meanwhile, unless the processes `may_cache`."""
    name = "jax_enable_compilation_cache"
    if may_cache() or not jax.config.values[name]:
        yield
        return
    jax.config.update(name, False)
    compilation_cache.reset_cache()  # or JAX would remember that it is in use
    try:
        yield
    finally:
        jax.config.update(name, True)
        compilation_cache.reset_cache()


def common_chip() -> hardware.Chip:
    """The chip for which all hosts write their programs: the least of theirs. All call it first.

    Programs for cards that differ a little would differ too, and their compilers would then wait
    for each other.
    """
    counts = collections.Counter(device.process_index for device in jax.devices())
    if len(set(counts.values())) > 1:
        raise InputError(
            f"The processes have from {min(counts.values())} to {max(counts.values())} devices. "
            "Give each equally many, as with --local_device_ids."
        )
    chip = hardware.chip()
    if jax.process_count() == 1:
        return chip
    own = np.array([chip.has_bfloat16, chip.memory // 2**20], np.int32)
    has_bfloat16, mebibytes = multihost_utils.process_allgather(own).min(axis=0).tolist()
    return chip._replace(has_bfloat16=bool(has_bfloat16), memory=mebibytes * 2**20)


def describe() -> str:
    """Returns a description of all the run's devices, such as "8 x cpu, in 2 processes"."""
    kinds = collections.Counter(device.device_kind for device in jax.devices())
    devices = " and ".join(f"{count} x {kind}" for kind, count in kinds.items())
    return f"{devices}, in {jax.process_count()} process{'es' * (jax.process_count() > 1)}"


def meet() -> None:
    """Waits until every host has called this.

    CPU hosts connect the first time that they communicate, and give up after 30 seconds. So they
    should meet before one of them starts on long work.
    """
    leaders_arrays(np.zeros((), np.int32))


def share_folder(folder: Path) -> bool:
    """Whether every host sees what the leader writes there."""
    if jax.process_count() == 1 or buckets.is_url(folder):
        return True

    def leave_mark() -> str:
        with atomic.open_atomic(folder / (name := f".qinco2-mark-{secrets.token_hex(4)}")):
            return name

    mark = folder / on_leader(leave_mark)
    for _ in range(_NFS_SECONDS):  # a network file system may remember an older listing
        if is_shared := multihost_utils.process_allgather(mark in places.members(folder)).all():
            break
        time.sleep(1)
    on_leader(lambda: atomic.remove(mark))
    return bool(is_shared)


def to_host(tree: Tree) -> Tree:
    """Copies arrays that are the same on every device to NumPy, in a single transfer."""

    def local(leaf: Any) -> Any:
        return leaf.addressable_data(0) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(np.array, jax.device_get(jax.tree.map(local, tree)))


def leaders_arrays(tree: Tree) -> Tree:
    """The leader's values of a tree that has the same shapes on every host."""
    return to_host(multihost_utils.broadcast_one_to_all(tree) if jax.process_count() > 1 else tree)


def on_leader(function: Callable[[], Any]) -> Any:
    """Calls `function` on the leader. Every host gets its JSON result, or its error."""
    if jax.process_count() == 1:
        return function()
    try:
        outcome = {"result": function() if is_leader() else None}
    except (InputError, OSError) as error:
        outcome = {"error": _described(error)}
    text = np.frombuffer(json.dumps(outcome).encode(), np.uint8)
    length = int(leaders_arrays(np.asarray(len(text), np.int32)))
    padded = np.resize(text, max(2 ** length.bit_length(), 4096))  # each size is another program
    outcome = json.loads(leaders_arrays(padded).astype(np.uint8)[:length].tobytes())
    if "error" in outcome:
        name, *arguments = outcome["error"]
        raise getattr(errors, name, OSError)(*arguments)
    return outcome["result"]


def blank(like: Tree) -> Tree:
    """Ones, in the shapes and types of a tree. They take no memory."""
    return jax.tree.map(lambda leaf: np.broadcast_to(np.ones((), leaf.dtype), leaf.shape), like)


def compile_ahead(lower: Callable[[], Any]) -> Callable[[], Any]:
    """Compiles a program on another core, and returns a function that waits for that.

    JAX remembers the result for the program's first call. Several hosts may have to compile
    together and in one order, so they leave it to that call.
    """
    if jax.process_count() > 1:
        return lambda: None
    pool = ThreadPoolExecutor(1)
    compiled = pool.submit(lower().compile)
    pool.shutdown(wait=False)
    return compiled.result


def read_on_leader(like: Any, read: Callable[[], Any]) -> Any:
    """Gives every host the tree that `read` returns on the leader: one like `like`, or None."""
    found = {"tree": blank(like)}

    def fetch() -> bool:
        found["tree"] = read()
        return found["tree"] is not None

    return leaders_arrays(found["tree"]) if on_leader(fetch) else None


def _described(error: Exception) -> list[Any]:
    """The name of an error's class in `errors`, if it is one of ours, and its arguments."""
    if isinstance(error, OSError) and error.errno:
        name = error.filename and str(error.filename)
        return [type(error).__name__, error.errno, error.strerror, name]
    return [type(error).__name__, str(error)]
