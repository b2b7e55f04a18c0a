"""Writing that never harms what is already there: a temporary name first, then a rename.

For a path in a bucket the temporary name is local, and an upload takes the place of the rename.
"""

import contextlib
import errno
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, Literal

from qinco2_jax.errors import Changed, InputError, Unavailable, naming
from qinco2_jax.storage import buckets, places
from qinco2_jax.storage.places import backend
from qinco2_jax.storage.status import Stamp

PathLike = str | os.PathLike


def resolve(path: PathLike) -> Path:
    """An absolute path, with `~` and links followed."""
    return buckets.locate(path).resolve()


def check_output(output: PathLike, inputs: Iterable[PathLike] = (), folder: bool = False) -> Path:
    """Refuses, before any work is done, an output that would harm an input or cannot be written."""
    path = resolve(output)
    try:
        found = places.status(path)
    except Unavailable as error:
        # A policy that allows only what is below a prefix forbids asking about the prefix itself.
        if error.errno != errno.EACCES:
            raise
        found = None
    is_local = found is not None and not backend(path).IS_REMOTE
    for source in map(resolve, inputs):
        same = source == path
        if is_local and not backend(source).IS_REMOTE:
            same = places.exists(source) and path.samefile(source)
        if same or source in path.parents:
            relation = "is also an input" if same else f"is inside the input {source}"
            raise InputError(f"The output {output} {relation}. Choose another name.")
    if found and found.kind != ("folder" if folder else "file"):
        kind = "a folder" if folder else "a regular file"
        raise InputError(f"The output {output} exists and is not {kind}. Choose another name.")
    backend(path).check_writable(path, folder)
    return path


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A free local name to write `path` under. Whatever has that name at the end is removed."""
    with backend(path).temporary(path) as name, naming(path):
        yield name


@contextlib.contextmanager
def open_atomic(
    output: PathLike,
    *,
    unchanged: Stamp | Literal["any"] | None = "any",
    published: Callable[[Stamp | None], object] | None = None,
) -> Iterator[BinaryIO]:
    """A file that takes the place of `output` only if the block succeeds.

    Args:
        output: Where the file goes.
        unchanged: The `stamp` that `output` had when it was read. If a file with another stamp is
            there by now, it stays, and `Changed` is raised.
        published: Called with the new file's stamp, once that file is in place.
    """
    path = resolve(output)
    if not backend(path).IS_REMOTE:  # in a bucket the check would cost more than the upload
        check_output(output)
    with temporary(path) as name:
        with name.open("wb") as file:
            yield file
        with contextlib.ExitStack() as stack:
            if unchanged != "any":
                with contextlib.suppress(FileNotFoundError):
                    stack.enter_context(backend(path).locked_file(path))
                if backend(path).stamp(path) not in (None, unchanged):
                    raise Changed(f"{path} was replaced by another writer after it was read.")
            new = publish(name, path)
    if published:
        published(new)


def publish(name: Path, path: Path) -> Stamp | None:
    """Moves a finished local file or folder to `path`, and returns a file's stamp there."""
    return backend(path).publish(name, path)


def remove(path: Path) -> None:
    """Removes a file or folder of ours, if it is there."""
    backend(path).remove(path)


def growing(path: Path, name: str) -> Path:
    """Where work on `path` can grow, and be found again: beside it or, for a bucket, locally."""
    return backend(path).growing(path, name)
