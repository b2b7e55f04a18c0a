"""The one module that loads the compiled library and calls it, without the interpreter lock.

The classes extend the structs of `search.h`. Each keeps alive the arrays that it points to, and
checks their types and sizes, so that no file can lead the library outside an array.
"""

import ctypes
import enum
import functools
import os
import shlex
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, NotInstalled
from qinco2_jax.search.native import compiler, header
from qinco2_jax.search.native.header import C
from qinco2_jax.storage.foreign.formats.npy import aligned_zeros

_SLICE_SECONDS = 0.1  # after which a search returns to Python, which may then hear Ctrl-C
_VALUE_TYPES = {np.dtype(n): getattr(C, n.upper()) for n in ("float32", "float16", "uint8", "int8")}


class Form(enum.IntEnum):
    """What a scan's cost is made of."""

    DISTANCE = C.DISTANCE
    PRODUCT = C.PRODUCT
    COSINE = C.COSINE  # a product, times one over the row's length


@functools.cache
def load() -> ctypes.CDLL:
    """Returns the library that the installation compiled, or says how to get one."""
    path = compiler.library_path()
    # A checkout may have been installed elsewhere: whole, or as an editable but read-only one.
    names = Path(*path.parts[-4:]), path.name
    places = path, *(Path(folder, name).absolute() for folder in sys.path for name in names)
    try:
        library = ctypes.CDLL(str(next(filter(os.path.exists, places), path)))
    except OSError as error:
        raise NotInstalled(
            f"The index's scan is not compiled for this machine ({error}). Install qinco2-jax "
            f"with pip, or run: {shlex.join([sys.executable, compiler.__file__])}"
        ) from None
    header.declare(library).qj_use_instruction_set(0)
    return library


def instruction_sets() -> list[str]:
    """Returns this processor's instruction sets. The first is the fastest, and the default."""
    return [name.decode() for number in range(8) if (name := load().qj_instruction_set(number))]


def use_instruction_set(name: str) -> None:
    """For tests and benchmarks: makes the whole process use this instruction set."""
    load().qj_use_instruction_set(instruction_sets().index(name))


def _packed(array: np.ndarray, dtype: Any) -> np.ndarray:
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def _address(array: np.ndarray, dtype: Any, *shape: int) -> int:
    if array.dtype != dtype or array.shape != shape or not array.flags.c_contiguous:
        raise ValueError(
            f"an array of {array.dtype} {array.shape} should be {np.dtype(dtype)} {shape}"
        )
    if not array.flags.aligned:
        raise ValueError("an array is not aligned")
    return array.ctypes.data


def _point(struct: Any, field: str, array: np.ndarray, dtype: Any, *shape: int) -> None:
    setattr(struct, field, _address(array, dtype, *shape))
    struct.kept = [*getattr(struct, "kept", []), array]


class Matrix(C.Matrix):
    """A fixed matrix. `matrix(rows)` is `rows @ matrix.T`, computed on the calling thread."""

    def __init__(self, parts: Sequence[tuple[np.ndarray, Any]] = ()) -> None:
        """Stacks (values, factors) pairs. The values are float32, float16, or 7 bits around 64."""
        self.size = sum(len(values) for values, _ in parts)
        if not self.size:
            return
        dtype = np.result_type(*(values for values, _ in parts))
        side = 4 if dtype == np.uint8 else 1  # columns that lie side by side
        width, rows = parts[0][0].shape[1], self.size + -self.size % C.PANEL
        stacked = aligned_zeros((rows, width + -width % side), dtype)
        factors = np.zeros(rows, np.float32)
        start = 0
        for values, factor in parts:
            stacked[start : start + len(values), :width] = values
            factors[start : start + len(values)], start = factor, start + len(values)
        for panel in stacked.view(f"u{side * dtype.itemsize}").reshape(
            rows // C.PANEL, C.PANEL, -1
        ):
            panel.ravel()[:] = panel.T.ravel()
        _point(self, "panels", stacked, dtype, *stacked.shape)
        _point(self, "factors", factors, np.float32, rows)
        self.num_panels, self.dim, self.type = (
            rows // C.PANEL,
            stacked.shape[1],
            _VALUE_TYPES[dtype],
        )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.padded_products(rows)[:, : self.size]

    def padded_products(self, rows: np.ndarray) -> np.ndarray:
        """Returns the products with zeros after them, up to a whole number of panels."""
        assert self.type != C.UINT8
        rows = _packed(rows, np.float32)
        products = np.empty((len(rows), C.PANEL * self.num_panels), np.float32)
        source = _address(rows, np.float32, len(rows), self.dim)
        load().qj_multiply(ctypes.byref(self), source, len(rows), products.ctypes.data)
        return products


class Decoding(C.Decoding):
    """What the scan needs to turn an index's codes into costs."""

    __slots__ = ()

    def __init__(self, matrices: dict[str, Matrix], arrays: dict[str, Any], **numbers: Any) -> None:
        super().__init__(**matrices, **numbers)
        self.kept, dim, size = [matrices], self.dim, self.codebook_size
        groups = self.num_codes - self.num_additive
        rows = {"codewords": self.num_additive * size + groups * self.group_dim}
        rows |= {"rotation": dim * bool(self.refine_bits)}
        rows |= {"centroids": self.num_lists if matrices["centroids"].size else 0}
        for name, matrix in matrices.items():
            width = dim + -dim % 4 * (matrix.type == C.UINT8)
            if matrix.size != rows[name] or (matrix.size and matrix.dim != width):
                raise ValueError(f"the {name} do not match the model")
        if groups < 0 or size > (16, C.LEVELS, C.LEVELS**2)[self.code_bytes] or self.num_scales > 1:
            raise ValueError("the codes do not match the model")
        shapes = {
            "groups": (groups, self.group_dim, size),
            "bases": (self.num_lists, dim),
            "mean": (dim,),
            "biases": (C.PANEL * self.centroids.num_panels,),
            "squares": (C.PANEL * self.centroids.num_panels,),
            "levels": (1 + max(1, self.num_norms), C.LEVELS),
        }
        for name, shape in shapes.items():
            _point(self, name, _packed(arrays[name], np.float32), np.float32, *shape)
        if (is_far := arrays["is_far"]).any():
            origins = matrices["codewords"].padded_products(arrays["bases"][is_far])
            _point(self, "origins", origins, np.float32, *origins.shape)
            origin_of = np.where(is_far, is_far.cumsum(dtype=np.int64) - 1, -1)
            _point(self, "origin_of", origin_of, np.int64, self.num_lists)


class Planes(C.Planes):
    """The arrays of one segment, and which of its rows a search may return."""

    __slots__ = ()

    def __init__(self, arrays: dict[str, np.ndarray], **row_sets: np.ndarray) -> None:
        """Points to the arrays. `store/` has already checked them against their layout."""
        self.kept = arrays, row_sets
        for name, array in arrays.items():
            dtype = np.int64 if name == "offsets" else array.dtype
            setattr(self, name, _address(array, dtype, *array.shape))
        for name, rows in row_sets.items():
            if len(rows):
                setattr(self, name, C.RowSet(_address(rows, np.int64, len(rows)), len(rows)))
        self.rows, self.id_bytes = len(arrays["ids"]), arrays["ids"].itemsize
        self.num_tail = arrays["tails"].shape[1] if "tails" in arrays else 0

    def allowing(self, offsets: np.ndarray, rows: np.ndarray) -> "Planes":
        """A copy for a filter that passes these rows. `offsets` says where each list's begin."""
        copy = Planes.from_buffer_copy(self)
        copy.kept = self, offsets, rows
        copy.allowed_offsets = _address(offsets, np.int64, len(offsets))
        copy.allowed = C.RowSet(_address(rows, np.int64, len(rows)), len(rows))
        return copy


def segment_array(segments: Sequence[Planes]) -> Any:
    """Returns the segments as the C array that `search` takes."""
    array: Any = (Planes * len(segments))(*segments)
    array.kept = segments
    return array


class RowMatrix(C.RowMatrix):
    """A matrix of the caller's vectors."""

    __slots__ = ()

    @classmethod
    def of(cls, array: np.ndarray | None) -> "RowMatrix | None":
        """Wraps an array without a copy, or returns None if the library cannot read it as it is."""
        if array is None or array.dtype not in _VALUE_TYPES or not array.flags.aligned:
            return None
        if array.strides[1] != array.itemsize:
            return None
        kind, stride = _VALUE_TYPES[array.dtype], array.strides[0]
        return cls(values=array.ctypes.data, rows=len(array), stride=stride, type=kind, kept=array)


def search(
    tables: Decoding,
    segments: Any,
    queries: np.ndarray,
    plan: Any,
    *,
    num_results: int,
    refines: bool = False,
    originals: RowMatrix | None = None,
    probes: np.ndarray | None = None,
    stop: threading.Event | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Searches, and returns each query's costs, ids, keys and the four numbers of its `Report`.

    Args:
        tables: The index's decoding tables.
        segments: From `segment_array`: at least one.
        queries: (count, dim) float32, with at least one row.
        plan: The scan's limits.
        num_results: How many results each query gets.
        refines: Whether the refinement codes re-rank what the scan keeps.
        originals: If given, these vectors re-rank what the scan keeps instead.
        probes: Each query's lists in order, if `tables` has no centroids.
        stop: Once it is set, the search ends early, and its results mean nothing.
    """
    count, where = len(queries), ctypes.addressof
    assert count and min(len(segments), plan.k, plan.keep, num_results) > 0
    assert (probes is not None or tables.centroids.num_panels) and (
        tables.refine_bits or not refines
    )
    keys = np.empty((2, count, num_results), np.int64)
    floats = np.empty(count * (num_results + 4), np.float32)
    to_keys, to_floats, size = keys.ctypes.data, floats.ctypes.data, count * num_results
    request, batch = C.Search(), C.Batch()
    request.tables, request.segments = where(tables), where(segments)
    request.originals, request.num_segments = originals and where(originals), len(segments)
    request.nprobe, request.keep, request.k = plan.nprobe, plan.keep, plan.k
    request.patience, request.fills, request.refines = plan.patience, plan.fills, refines
    request.num_results, request.tail_margin = num_results, plan.tail_margin
    request.remote = plan.remote
    batch.queries, batch.count = _address(queries, np.float32, count, tables.dim), count
    batch.costs, batch.reports = to_floats, to_floats + 4 * size
    batch.ids, batch.keys = to_keys, to_keys + 8 * size
    if probes is not None:
        batch.num_probes = probes.shape[1]
        batch.probes = _address(probes, np.int64, count, batch.num_probes)
    arguments = where(request), where(batch)
    workspace, is_new = np.empty(load().qj_workspace_bytes(*arguments), np.uint8), True
    while not load().qj_search(*arguments, workspace.ctypes.data, is_new, _SLICE_SECONDS):
        if stop and stop.is_set():
            break
        is_new = False
    return floats[:size].reshape(count, -1), keys[0], keys[1], floats[size:].reshape(count, 4)


def add_rows(tables: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Adds Σ tables[m][codes[:, m]] to the float32 matrix `sums`, which it returns."""
    tables, codes = _packed(tables, np.float32), _packed(codes, np.int32)
    (columns, size, dim), count = tables.shape, len(codes)
    if codes.view(np.uint32).max(initial=0) >= size:
        raise InputError(f"A stored code is not below {size}, so the index is damaged.")
    arrays = _address(codes, "i4", count, columns), count, _address(sums, "f4", count, dim)
    load().qj_add_rows(tables.ctypes.data, columns, size, dim, *arrays)
    return sums


def pair_costs(
    queries: np.ndarray, vectors: np.ndarray, pairs: Sequence[np.ndarray], form: Form, length: float
) -> np.ndarray:
    """Returns the cost of each (query, vector) row pair. A nonzero `length` scales the vectors."""
    dim, costs = queries.shape[1], np.empty(len(pairs[0]), np.float32)
    matrices = [_packed(matrix, np.float32) for matrix in (queries, vectors)]
    numbers = [_packed(column, np.int64) for column in pairs]
    assert all(n.max(initial=0) < len(m) for n, m in zip(numbers, matrices, strict=True))
    load().qj_pair_costs(
        *(_address(matrix, np.float32, len(matrix), dim) for matrix in matrices), dim,
        *(_address(column, np.int64, len(costs)) for column in numbers), len(costs),
        form, length, costs.ctypes.data,
    )  # fmt: skip
    return costs


def padded(values: np.ndarray) -> np.ndarray:
    """Pads one value for each row of a matrix with infinity, up to a whole number of panels."""
    return np.append(values, [np.inf] * (-len(values) % C.PANEL)).astype(np.float32)


def nearest(
    rounded: Matrix, squares: np.ndarray, centroids: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Returns each point's nearest centroid. It also needs their bytes and `padded` squares."""
    points, centroids = _packed(points, np.float32), _packed(centroids, np.float32)
    labels, dim = np.empty(len(points), np.int32), points.shape[1]
    assert rounded.type == C.UINT8 and dim <= rounded.dim
    fixed = (
        _address(squares, "f4", C.PANEL * rounded.num_panels),
        _address(centroids, "f4", rounded.size, dim),
    )
    arguments = points.ctypes.data, len(points), dim, labels.ctypes.data
    if not load().qj_nearest(ctypes.byref(rounded), *fixed, *arguments):
        raise MemoryError
    return labels


def chain(values: np.ndarray, bits: int) -> np.ndarray:
    """The numbers of the refinement codes, for values in units of their grid."""
    values, numbers = _packed(values, np.float32), np.empty(values.shape, np.uint8)
    if not load().qj_chain(values.ctypes.data, *values.shape, bits, numbers.ctypes.data):
        raise MemoryError
    return numbers
