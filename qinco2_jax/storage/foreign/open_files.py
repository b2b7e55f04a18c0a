"""The files behind one `Vectors`: opening many quickly, keeping few open, and noticing a change."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from qinco2_jax.errors import Changed, reading
from qinco2_jax.host.parallel import map_ahead
from qinco2_jax.storage import places
from qinco2_jax.storage.foreign import formats
from qinco2_jax.storage.foreign.formats.matrix import Matrix

Result = TypeVar("Result")

_MAX_OPEN_FILES = 128
_FILES_AT_ONCE = 16  # in a bucket


class OpenFiles:
    """Opens each file when it is needed. All that it reads is of the version that it first saw."""

    def __init__(self, files: Sequence[Path], name: str | None, role: str) -> None:
        self._choice = name, role
        self._is_remote = any(places.backend(file).IS_REMOTE for file in files)
        self.files = tuple(self.map(_pinned, files))
        self._first_seen = [places.status(file) for file in self.files]
        self._close_all()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_open", "_kept")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._close_all()

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        """`map` for work on one file each. In a bucket, several files are worked on at once."""
        items = list(items)
        if self._is_remote and len(items) > 1:
            return map_ahead(function, items, _FILES_AT_ONCE)
        return map(function, items)

    @contextlib.contextmanager
    def using(self, number: int) -> Iterator[Matrix]:
        """One file, which is unchanged when the block begins and when it ends."""
        with reading(self.files[number], "vector file"):
            self._check_unchanged(number)  # touching a map of a file that has shrunk is fatal
            matrix = self._kept.get(number) or self._open(self.files[number])
            if matrix.holds_nothing:
                self._kept[number] = matrix
            yield matrix
            self._check_unchanged(number)

    def opened(self, number: int) -> Matrix:
        """One file, to be asked about but not read."""
        with self.using(number) as matrix:
            return matrix

    def _close_all(self) -> None:
        name, role = self._choice
        self._open = functools.lru_cache(_MAX_OPEN_FILES)(
            lambda file: formats.open_matrix(file, name, role)
        )
        self._kept: dict[int, Matrix] = {}

    def _check_unchanged(self, number: int) -> None:
        # A file that was removed can still be read while it is open, and fails to open otherwise.
        now = places.status(self.files[number])
        if now not in (None, self._first_seen[number]):
            raise Changed(f"{self.files[number]} changed while it was being read. Run this again.")


def _pinned(file: Any) -> Path:
    with reading(file, "vector file"):
        return file.pinned() if places.backend(file).IS_REMOTE else file
