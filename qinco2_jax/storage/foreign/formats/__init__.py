"""One lazy reader for each format of vector file."""

from collections.abc import Callable
from pathlib import Path

from qinco2_jax import limits
from qinco2_jax.errors import InputError, reading
from qinco2_jax.host.rows import is_real
from qinco2_jax.storage.foreign.formats import binary, containers, npy, tables
from qinco2_jax.storage.foreign.formats.matrix import Matrix, format_of

_PLAIN: dict[str, Callable[[Path], Matrix]] = (
    {".npy": npy.open_npy}
    | dict.fromkeys(binary.VECS_TYPES, binary.open_vecs)
    | dict.fromkeys(binary.BIN_TYPES, binary.open_bin)
)
_CONTAINERS = {
    ".npz": npy.open_npz,
    ".safetensors": containers.open_safetensors,
    ".hdf5": containers.open_hdf5,
    ".h5": containers.open_hdf5,
    ".parquet": tables.open_parquet,
    ".arrow": tables.open_arrow,
    ".feather": tables.open_arrow,
}
SUFFIXES = (*_PLAIN, *_CONTAINERS)


def open_matrix(path: Path, name: str | None, role: str) -> Matrix:
    """Opens one file. In a container, `name` picks a matrix, and else `role` may."""
    suffix = format_of(path)
    if not suffix and role == "neighbors":  # as big-ann names its ground truth
        suffix = ".bin"
    if suffix not in SUFFIXES:
        raise InputError(
            f"{path} is not in a supported format: {', '.join(SUFFIXES)}. Convert it first; for "
            "CSV: numpy.save('x.npy', numpy.loadtxt('x.csv', delimiter=',', dtype='float32'))."
        )
    with reading(path, f"{suffix} file"):
        if not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty: it has 0 vectors, and at least 1 is needed.")
        if suffix in _CONTAINERS:
            matrix = _CONTAINERS[suffix](path, name, role)
        elif name:
            raise InputError(f"{path} holds one matrix without a name: leave out ':{name}'.")
        elif suffix == ".bin":
            matrix = binary.open_bin(path, holds_ids=role in ("neighbors", "ids"))
        else:
            matrix = _PLAIN[suffix](path)
    # A table without rows has no dimension, and ids may come as one long row.
    if (matrix.columns and matrix.shape == (0, 0)) or role == "ids":
        return matrix
    if not is_real(matrix.dtype):
        raise InputError(f"{path} holds {matrix.dtype}, not real numbers.")
    if len(matrix.shape) != 2 or not 1 <= matrix.shape[1] <= limits.MAX_DIM:
        raise InputError(
            f"{path} has shape {matrix.shape}, but needs one vector a row, "
            f"of 1 to {limits.MAX_DIM:,} values. Is it transposed?"
        )
    return matrix
