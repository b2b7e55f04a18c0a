"""What every reader returns, and the rules that they share."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.origins import Origin
from qinco2_jax.storage import places
from qinco2_jax.storage.foreign.formats.columns import is_doubtful
from qinco2_jax.storage.remote.ranges import RemoteArray

_SCAN_VALUES = 2**22


@dataclasses.dataclass(frozen=True)
class Matrix:
    """An opened file.

    Attributes:
        shape: (rows, dimension).
        dtype: The type of the stored values.
        read: The rows from `start` to `stop`.
        take: The rows with these numbers, if scattered rows are cheap to read.
        metric: The metric that the file declares.
        origin: What made it, if it is a code file.
        columns: Those of a table that hold the vectors.
        array: Which of a container's arrays this is.
        whole: All the rows, if they are one array in memory or mapped.
        holds_nothing: Whether it costs no descriptor and no memory, so that any number stay open.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]
    take: Callable[[np.ndarray], np.ndarray] | None = None
    metric: str | None = None
    origin: Origin | None = None
    columns: tuple[str, ...] = ()
    array: str | None = None
    whole: np.ndarray | None = None
    holds_nothing: bool = False

    def pick(self, rows: np.ndarray) -> np.ndarray:
        """The rows with these increasing numbers. Without `take`, it reads a stretch at a time."""
        if self.take is not None:
            return self.take(rows)
        stretches = rows // max(1, _SCAN_VALUES // self.shape[1])
        groups = np.split(rows, np.flatnonzero(np.diff(stretches)) + 1)
        return np.concatenate([self.read(g[0], g[-1] + 1)[g - g[0]] for g in groups])


# A part of a table that has no rows, and so no dimension.
NO_ROWS = Matrix((0, 0), np.dtype("f4"), lambda *_: np.empty((0, 0), "f4"), columns=("",))


def format_of(path: Path) -> str:
    """The suffix that tells a file's format. big-ann's tools add one more to a subset's name."""
    return os.path.splitext(re.sub(r"\.crop_nb_\d+$", "", path.name.lower()))[1]


def from_array(array: Any, /, **fields: Any) -> Matrix:
    """An array or a memory map. One axis means one vector, and (n, 1, d) means n of them."""
    if array.ndim == 1 and not array.shape[0]:  # like a table without rows, it has no dimension
        return NO_ROWS
    if isinstance(array, np.ndarray):
        array = array.reshape(squeezed(array.shape))
    rows = array[:][None] if array.ndim == 1 else array
    fields["whole"] = rows if isinstance(rows, np.ndarray) and rows.ndim == 2 else None
    fields["holds_nothing"] = isinstance(rows, RemoteArray)
    return Matrix(rows.shape, rows.dtype, lambda a, b: rows[a:b], rows.__getitem__, **fields)


def map_file(path: Path, dtype: Any, shape: tuple[int, ...], offset: int, order: Any = "C") -> Any:
    """A read-only memory map, which may be empty; or its like for an object in a bucket."""
    if 0 in shape:
        return np.empty(shape, dtype)
    return places.backend(path).map_array(path, dtype, squeezed(shape), offset, order)


def choose(path: Path, name: str | None, role: str, shapes: Mapping[str, Sequence[int]]) -> str:
    """Which of a container's arrays is meant."""
    ranks = {key: len(squeezed(shape)) for key, shape in shapes.items()}
    if name is None:
        matrices = [key for key, rank in ranks.items() if rank == 2] or list(ranks)
        larger = [key for key, rank in ranks.items() if rank > 2 and key not in matrices]
        is_clear = len(matrices) == 1 and not is_doubtful(matrices[0], larger)
        name = role if role in ranks else matrices[0] if is_clear else None
    if name is None or name not in ranks:
        raise InputError(
            f"{path} "
            + (f"has no matrix '{name}'" if name else "does not hold just one matrix")
            + f". It has: {', '.join(ranks) or 'none'}. Choose one as {path.name}:NAME."
        )
    return name


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    """A shape without the axes of length 1 that models leave, as in (n, 1, d) and (1, n, d)."""
    axes = list(shape)
    while len(axes) > 2 and 1 in axes[:-1]:
        axes.remove(1)
    return tuple(axes)
