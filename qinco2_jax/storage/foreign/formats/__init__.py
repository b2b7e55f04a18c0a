"""One lazy reader for each format of vector file."""

import pkgutil
import re
from pathlib import Path

from qinco2_jax import limits
from qinco2_jax.codec.checks import is_real
from qinco2_jax.errors import InputError, NotInstalled, Unavailable, import_extra, reading
from qinco2_jax.storage import kinds, places
from qinco2_jax.storage.foreign.formats import binary
from qinco2_jax.storage.foreign.formats.columns import advice
from qinco2_jax.storage.foreign.formats.matrix import NO_ROWS, Matrix, format_of

# Each suffix's reader, which is imported when it is used. A `_PLAIN` file has no names.
_PLAIN = (
    {".npy": "npy:open_npy"}
    | dict.fromkeys(binary.VECS_TYPES, "binary:open_vecs")
    | dict.fromkeys(binary.BIN_TYPES, "binary:open_bin")
)
_CONTAINERS = {
    ".npz": "npy:open_npz",
    ".safetensors": "containers:open_safetensors",
    ".hdf5": "containers:open_hdf5",
    ".h5": "containers:open_hdf5",
    ".parquet": "tables:open_parquet",
    ".arrow": "tables:open_arrow",
    ".feather": "tables:open_arrow",
}
_TEXT = dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".vec", ".emb"), "delimited:open_delimited")
_TEXT |= dict.fromkeys((".jsonl", ".ndjson", ".json"), "json_lines:open_json_lines")
_TORCH = dict.fromkeys((".pt", ".pth"), "containers:open_torch")
_READERS = _PLAIN | _CONTAINERS | _TORCH | _TEXT
_PYARROW = {"tables": "pyarrow.parquet", "delimited": "pyarrow.csv", "json_lines": "pyarrow.json"}
SUFFIXES = (*_PLAIN, *_CONTAINERS)
# Such files often lie beside the vectors, as ids, notes or a model. They are a folder's vectors
# only if it has no file with one of `SUFFIXES`.
FALLBACK_SUFFIXES = (*_TORCH, *_TEXT)
_BARE = re.compile(r"|\.c?\d+|\.pq|\.parq|\.snappy")  # suffixes that name no format of ours
_MAGIC = {b"PAR1": ".parquet", b"ARROW1": ".arrow", b"\x93NUMPY": ".npy", b"\x89HDF": ".h5"}


def unpacked_format(path: Path) -> str:
    """`format_of`, but the format inside x.csv.gz, or what a bare file begins with."""
    suffix = format_of(path)
    if _BARE.fullmatch(suffix) and (found := places.status(path)) and found.kind == "file":
        with reading(path, "vector file"), path.open("rb") as file:
            start = file.read(6)
        return next((known for magic, known in _MAGIC.items() if start.startswith(magic)), suffix)
    return inner if suffix == ".gz" and (inner := format_of(Path(path.stem))) in _TEXT else suffix


def open_matrix(path: Path, name: str | None, role: str) -> Matrix:
    """Opens one file. In a container, `name` picks a matrix, and else `role` may."""
    try:
        return _open(path, name, role)
    except InputError as error:
        if isinstance(error, Unavailable | NotInstalled):
            raise
        if kinds.kind_of(path) in ("index", "faiss", "pointer"):
            kinds.refuse_others(path, "vectors", "a file of vectors")
        if "\ufffd" in str(error):
            raise InputError(f"{error} It is not in UTF-8, so save it as that.") from None
        raise


def _open(path: Path, name: str | None, role: str) -> Matrix:
    suffix = unpacked_format(path)
    if not suffix and role == "neighbors":  # as big-ann names its ground truth
        suffix = ".bin"
    if suffix not in _READERS:
        raise InputError(
            f"{path} is not in a supported format: {', '.join(_READERS)}. "
            "Rename the file, or convert it, as with numpy.save('x.npy', vectors)."
        )
    with reading(path, f"{suffix} file"):
        if not (found := places.status(path)) or found.kind != "file":
            raise InputError(f"{path} is not a regular file.")
        if found.st_size == 0:
            if suffix in _TEXT or suffix in binary.VECS_TYPES:  # these need no header
                return NO_ROWS
            raise InputError(f"{path} is empty: it has 0 vectors, and at least 1 is needed.")
        if needed := _PYARROW.get(_READERS[suffix].partition(":")[0]):
            import_extra(needed, "parquet")
        if name and suffix in _PLAIN:
            raise InputError(f"{path} holds one matrix without a name: leave out ':{name}'.")
        matrix = pkgutil.resolve_name(f"{__name__}.{_READERS[suffix]}")(path, name, role)
    # A table without rows has no dimension, and ids may come as one long row.
    if (matrix.columns and matrix.shape == (0, 0)) or role == "ids":
        return matrix
    if not is_real(matrix.dtype):
        raise InputError(f"{path} holds {matrix.dtype}, not real numbers.{advice(role)}")
    if len(matrix.shape) != 2 or not 1 <= matrix.shape[1] <= limits.MAX_DIM:
        raise InputError(
            f"{path} has shape {matrix.shape}, but needs one vector a row, "
            f"of 1 to {limits.MAX_DIM:,} values. Is it transposed?"
        )
    return matrix
