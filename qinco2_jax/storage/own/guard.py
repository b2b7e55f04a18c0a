"""Saving an object again and again, without undoing what another program has saved meanwhile."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from qinco2_jax.errors import Changed
from qinco2_jax.storage import atomic, places
from qinco2_jax.storage.status import Stamp

# The stamp of each file that this program last wrote from an object that did not come from there.
# Its other such objects may replace that file, since it holds no changes to what they saved.
_fresh_saves: dict[str, Stamp | None] = {}


class Guard:
    """Remembers each file that one object was loaded from or saved to, as it was then.

    Attributes:
        origin: The file that the object was loaded from, if it was.
    """

    def __init__(self, origin: Path | None = None) -> None:
        """Make it before reading `origin`, so that a change during the reading is noticed."""
        self.origin, self._lock = None if origin is None else str(origin), threading.Lock()
        self._stamps = {} if origin is None else {str(origin): places.backend(origin).stamp(origin)}

    @contextlib.contextmanager
    def saving(self, path: atomic.PathLike, overwrite: bool) -> Iterator[BinaryIO]:
        """`open_atomic`, which refuses to replace a file that has changed, unless `overwrite`."""
        name = str(atomic.resolve(path))

        def published(stamp: Stamp | None) -> None:
            self._stamps[name] = stamp
            _fresh_saves[name] = None if name == self.origin else stamp

        with self._lock:
            expected: Any = "any" if overwrite else self._stamps.get(name, "any")
            if name != self.origin and expected != "any":
                expected = _fresh_saves.get(name) or expected
            try:
                with atomic.open_atomic(path, unchanged=expected, published=published) as file:
                    yield file
            except Changed as error:
                raise Changed(
                    f"{error} Saving would undo its changes. Load it again and repeat yours, or "
                    "save with overwrite=True."
                ) from None
