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
        with _plainly_named(folder) as path, _checkpointer() as (checkpointer, args):
            checkpointer.save(path, args=args.StandardSave(by_name(tree)))
    except ValueError as error:  # how TensorStore reports the system's errors
        if failure := system_failure(error):
            raise OSError(failure.errno, failure.strerror) from error
        raise
    if places.exists(marker := folder / "commit_success.txt"):  # it names our private path
        marker.write_text("")


def read_tree(folder: Path, like: Any) -> Any:
    """Reads a checkpoint as NumPy arrays, with the structure and the shapes of `like`."""
    leaves, structure = jax.tree.flatten_with_path(like)
    with (
        reading(folder, "Orbax checkpoint"),
        _plainly_named(folder) as plain,
        _checkpointer() as (checkpointer, args),
    ):
        stored = checkpointer.restore(plain, args=args.StandardRestore())
        for path, leaf in leaves:
            if (shape := np.shape(stored[leaf_name(path)])) != leaf.shape:
                raise ValueError(f"{leaf_name(path)} has shape {shape}, not {leaf.shape}")
        arrays = [np.asarray(stored[leaf_name(path)], leaf.dtype) for path, leaf in leaves]
        return jax.tree.unflatten(structure, arrays)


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
def _root_logger_untouched() -> Iterator[None]:
    """Orbax logs through absl, which configures the root logger if it finds no handler there."""
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)


@contextlib.contextmanager
def _checkpointer() -> Iterator[tuple[Any, Any]]:
    with _root_logger_untouched():
        import orbax.checkpoint as ocp

        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer, ocp.args
