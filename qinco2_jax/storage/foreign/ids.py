"""The ids of a database's rows, from a file or a table's column."""

import contextlib
from pathlib import Path

import numpy as np

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.storage.foreign import formats
from qinco2_jax.storage.foreign.formats.lines import open_text
from qinco2_jax.storage.foreign.shards import find_files


def read_ids(path: PathLike) -> tuple[np.ndarray, list[Path]]:
    """The integers in a vector file, a column, or a text file with one a line; and their files."""
    files, name = find_files(path)
    parts = [ids for file in files if len(ids := _read(file, name))]
    return np.concatenate([np.empty(0, np.int64), *parts]), files


def _read(file: Path, name: str | None) -> np.ndarray:
    with reading(file, "file of ids"):
        if file.suffix.lower() in (".txt", ".csv"):
            # Bare integers need no pyarrow, and any number of them may share a line.
            with contextlib.suppress(ValueError, OverflowError), open_text(file) as text:
                return np.fromiter((int(word) for line in text for word in line.split()), np.int64)
        matrix = formats.open_matrix(file, name, "ids")
        ids = matrix.read(0, matrix.shape[0])
    if ids.size and (ids.dtype.kind not in "iu" or ids.size not in ids.shape or ids.max() >= 2**63):
        raise InputError(
            f"{file} holds {ids.dtype} of shape {ids.shape}, but ids are one int64 for each row."
        )
    return ids.ravel().astype(np.int64)
