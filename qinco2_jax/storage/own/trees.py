"""Trees of arrays in Orbax checkpoints. No other module imports Orbax."""

import contextlib
import logging
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qinco2_jax.errors import reading, system_failure
from qinco2_jax.storage import places

_PLAIN_PATH = re.compile(r"(?!.*(orbax-checkpoint|__lock))[\w./-]{1,1000}", re.ASCII)


def write_tree(folder: Path, tree: Any) -> None:
    """Writes a new checkpoint from this process alone, and waits for it."""
    try:
        with _plainly_named(folder) as path, _checkpointer() as checkpointer:
            checkpointer.save(path, by_name(tree))
    except ValueError as error:  # how TensorStore reports the system's errors
        if failure := system_failure(error):
            raise OSError(failure.errno, failure.strerror) from error
        raise
    if places.exists(marker := folder / "commit_success.txt"):  # it names our private path
        marker.write_text("")


def read_tree(folder: Path) -> dict[str, np.ndarray]:
    """Reads a checkpoint as NumPy arrays, by their names."""
    with (
        reading(folder, "Orbax checkpoint"),
        _plainly_named(folder) as path,
        _checkpointer() as whole,
    ):
        from etils import epath  # Orbax's own paths

        # The checkpointer would insist on commit_success.txt, which is empty and so is easily lost.
        return by_name(whole.handler.restore(epath.Path(path)))


def filled(like: Any, arrays: dict[str, np.ndarray], source: Path) -> Any:
    """The tree with the structure and the shapes of `like`, whose leaves are these arrays."""

    def stored(place: Any, leaf: Any) -> np.ndarray:
        if (array := arrays[name := leaf_name(place)]).shape != leaf.shape:
            raise ValueError(f"{name} has shape {array.shape}, not {leaf.shape}")
        return np.asarray(array, leaf.dtype)

    with reading(source, "store of weights"):
        return jax.tree.map_with_path(stored, like)


def by_name(tree: Any) -> dict[str, np.ndarray]:
    """A flat dictionary, so that the stored form does not depend on any library's classes."""
    return {leaf_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def leaf_name(path: Any) -> str:
    """The name under which the leaf at this path is stored."""
    return jax.tree_util.keystr(path, simple=True, separator=":")


@contextlib.contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """`folder`, or a link's name for it: Orbax takes some paths for glob patterns or URLs."""
    if _PLAIN_PATH.fullmatch(str(folder)):
        yield folder
        return
    base = None if _PLAIN_PATH.fullmatch(tempfile.gettempdir()) else "/tmp"
    with tempfile.TemporaryDirectory(dir=base) as links:
        Path(links, "link").symlink_to(folder.parent)
        yield Path(links, "link", folder.name)


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    """Orbax's, for this process alone."""
    # Orbax logs through absl, which configures the root logger if it finds no handler there.
    logging.root.addHandler(placeholder := logging.NullHandler())
    try:
        import orbax.checkpoint as ocp

        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        # Compressing weights would save a tenth of the space, and take half as long again.
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone, use_compression=False)
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    finally:
        logging.root.removeHandler(placeholder)
