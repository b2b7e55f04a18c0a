"""The one way to write: a temporary name first, and then a rename or, to a bucket, an upload.

A write replaces nothing of another kind, and nothing that has changed since its writer saw it.
The new file has the old one's permissions from its first byte.
"""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from qinco2_jax.errors import Changed, InputError, Unavailable, naming
from qinco2_jax.storage import buckets, disk, kinds, places
from qinco2_jax.storage.places import backend
from qinco2_jax.storage.status import Stamp

PathLike = str | os.PathLike

# What this program saved from objects that did not come from that file. Its other such objects
# may replace these, since they hold no changes to what those saved.
_fresh_saves: set[Stamp | None] = set()


def resolve(path: PathLike) -> Path:
    """An absolute path, with `~` and links followed."""
    return buckets.locate(path).resolve()


def check_output(
    output: PathLike, inputs: Iterable[PathLike] = (), folder: bool = False, kind: str | None = None
) -> Path:
    """Refuses, before any work is done, an output that would harm an input or cannot be written.

    Given the `kind` of thing that will be written, it refuses now what `publish` would later.
    """
    path, folder = resolve(output), folder or kind in kinds.FOLDERS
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
        wanted = "a folder" if folder else "a regular file"
        raise InputError(f"The output {output} exists and is not {wanted}. Choose another name.")
    backend(path).check_writable(path, folder)
    if kind:
        kinds.check_replaceable(path, kind)
        if kind != "run" and not found:
            kinds.check_suffix(buckets.locate(output), kind)
    return path


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A free local name to write `path` under. Whatever has that name at the end is removed."""
    with backend(path).temporary(path) as name, naming(path):
        yield name


class Seen:
    """The files that one object was loaded from or saved to, and which versions they had."""

    def __init__(
        self, loaded: Iterable[str] = (), saved: Iterable[str] = (), stamps: Iterable[Stamp] = ()
    ) -> None:
        self.loaded, self.saved, self.stamps = list(loaded), set(saved), set[Stamp | None](stamps)

    def parts(self) -> tuple[list, ...]:
        """The arguments that make a copy."""
        return self.loaded, sorted(self.saved), list(self.stamps)

    def loading(self, path: PathLike) -> Path:
        """Notes a file that is about to be read, and returns its real name."""
        place = resolve(path)
        self.loaded += names_of(path, place)
        self.stamps.add(backend(place).stamp(place))
        return place

    def publish(self, name: Path, output: PathLike, path: Path, overwrite: bool) -> None:
        """`publish`, unless the file has changed since it was seen."""
        names = set(names_of(output, path))
        is_fresh = names.isdisjoint(self.loaded)
        with contextlib.ExitStack() as stack:
            if not overwrite and not (is_fresh and names.isdisjoint(self.saved)):
                with contextlib.suppress(FileNotFoundError):
                    stack.enter_context(backend(path).locked_file(path))
                now = backend(path).stamp(path)
                if now and now not in self.stamps and not (is_fresh and now in _fresh_saves):
                    raise Changed(
                        f"{output} was replaced by another writer after it was read. Saving would "
                        "undo its changes. Load it again and repeat yours, or save with "
                        "overwrite=True."
                    )
            new = publish(name, path)
        self.saved |= names
        self.stamps.add(new)
        if is_fresh:
            _fresh_saves.add(new)


def names_of(given: PathLike, real: Path) -> list[str]:
    """A file's real name, and those that stay the same if a link comes to point elsewhere."""
    place = buckets.locate(given).absolute()
    return [str(real), str(place), str(place.parent.resolve() / place.name)]


@contextlib.contextmanager
def open_atomic(
    output: PathLike, seen: Seen | None = None, overwrite: bool = False
) -> Iterator[BinaryIO]:
    """A file that takes the place of `output` only if the block succeeds.

    Args:
        output: Where the file goes.
        seen: What the object that is being saved knows of its files.
        overwrite: Whether to replace a file that has changed since it was `seen`.
    """
    path = resolve(output)
    if not backend(path).IS_REMOTE:  # in a bucket the check would cost more than the upload
        check_output(output)
    with temporary(path) as name:
        with disk.create(name, like=None if backend(path).IS_REMOTE else path) as file:
            yield file
        if seen is None:
            publish(name, path)
        else:
            seen.publish(name, output, path, overwrite)


def publish(name: Path, path: Path) -> Stamp | None:
    """Moves a finished local file or folder to `path`, and returns a file's stamp there."""
    kinds.check_replaceable(path, kinds.kind_of(name))
    return backend(path).publish(name, path)


def remove(path: Path) -> None:
    """Removes a file or folder of ours, if it is there."""
    backend(path).remove(path)


def growing(path: Path, name: str) -> Path:
    """Where work on `path` can grow, and be found again: beside it or, for a bucket, locally."""
    return backend(path).growing(path, name)
