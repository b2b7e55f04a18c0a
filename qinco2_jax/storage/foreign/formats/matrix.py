"""What every reader returns, and the rules that they share."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.storage import buckets


@dataclasses.dataclass(frozen=True)
class Matrix:
    """An opened file.

    Attributes:
        shape: (rows, dimension).
        dtype: The type of the stored values.
        read: The rows from `start` to `stop`.
        take: The rows with these numbers, if scattered rows are cheap to read.
        warning: Something odd that did not stop the reading.
        metric: The metric that the file declares.
        columns: Those of a table that hold the vectors.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]
    take: Callable[[np.ndarray], np.ndarray] | None = None
    warning: str | None = None
    metric: str | None = None
    columns: tuple[str, ...] = ()


def format_of(path: Path) -> str:
    """The suffix that tells a file's format. big-ann's tools add one more to a subset's name."""
    return Path(re.sub(r"\.crop_nb_\d+$", "", path.name.lower()) or "_").suffix


def from_array(array: Any, **fields: Any) -> Matrix:
    """An array or a memory map. One axis means one vector."""
    rows = array[:][None] if array.ndim == 1 else array
    return Matrix(
        rows.shape, rows.dtype, lambda start, stop: rows[start:stop], rows.__getitem__, **fields
    )


def map_file(path: Path, dtype: Any, shape: tuple[int, ...], offset: int, order: Any = "C") -> Any:
    """A read-only memory map, which may be empty; or its like for an object in a bucket."""
    if 0 in shape:
        return np.empty(shape, dtype)
    if buckets.is_url(path):
        if order == "C":
            return buckets.RemoteArray(path, dtype, shape, offset)
        return buckets.RemoteArray(path, dtype, shape[::-1], offset)[:].T  # rows are scattered
    return np.asarray(np.memmap(path, dtype, "r", offset, shape, order))


def openable(path: Path) -> Any:
    """What to give a library that takes a local path or an open file."""
    return path.open("rb") if buckets.is_url(path) else path


def choose(path: Path, name: str | None, role: str, ranks: dict[str, int]) -> str:
    """Which of a container's arrays is meant, given how many axes each has."""
    if name is None:
        matrices = [key for key, rank in ranks.items() if rank == 2] or list(ranks)
        name = role if role in ranks else matrices[0] if len(matrices) == 1 else None
    if name is None or name not in ranks:
        raise InputError(
            f"{path} "
            + (f"has no matrix '{name}'" if name else "does not hold just one matrix")
            + f". It has: {', '.join(ranks) or 'none'}. Choose one as {path.name}:NAME."
        )
    return name
