"""The one module that loads the compiled library and calls it, without the interpreter lock.

The structs are those of `search.h`. Each keeps the arrays that it points to, and checks their types
and sizes, so that no file can lead the library outside an array.
"""

import ctypes
import enum
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.search.native import compiler
from qinco2_jax.storage.foreign.formats.npy import aligned_zeros

PANEL, BLOCK, HEAD_CODES, LEVELS, ROW_BITS = 64, 32, 8, 256, 44

_SLICE_SECONDS = 0.1  # after which a search returns to Python, which may then hear Ctrl-C
_VALUE_TYPES = {np.dtype(name): number for number, name in enumerate(["f4", "f2", "u1", "i1"])}
_INT, _POINTER, _DOUBLE = ctypes.c_int64, ctypes.c_void_p, ctypes.c_double


class Form(enum.IntEnum):
    """What a scan's cost is made of."""

    DISTANCE = 0
    PRODUCT = 1
    COSINE = 2  # a product, times one over the row's length


def _load() -> ctypes.CDLL:
    try:
        library = compiler.load()
    except OSError as error:
        raise ImportError(f"The index's scan is not compiled. Install again. {error}") from error
    signatures: dict[str, list[Any]] = {
        "qj_search": [_INT, _POINTER, _POINTER, _INT, _DOUBLE],
        "qj_multiply": [None, _POINTER, _POINTER, _INT, _POINTER],
        "qj_add_rows": [None, _POINTER, *[_INT] * 3, _POINTER, _INT, _POINTER],
        "qj_pair_costs": [
            None,
            *[_POINTER] * 2,
            _INT,
            *[_POINTER] * 2,
            _INT,
            _INT,
            _DOUBLE,
            _POINTER,
        ],
        "qj_nearest": [ctypes.c_bool, *[_POINTER] * 3, _INT, _INT, _POINTER],
        "qj_chain": [ctypes.c_bool, _POINTER, *[_INT] * 3, _POINTER],
        "qj_insert_ids": [None, _POINTER, _INT, _INT],
        "qj_find_ids": [None, _POINTER, _POINTER, _INT, _POINTER],
        "qj_instruction_set": [ctypes.c_char_p, _INT],
        "qj_use_instruction_set": [None, _INT],
    }
    for name, (result, *arguments) in signatures.items():
        getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
    library.qj_use_instruction_set(0)
    return library


_library = _load()


def instruction_sets() -> list[str]:
    """Those that this processor has. The first is the fastest, and is the one in use."""
    return [name.decode() for number in range(8) if (name := _library.qj_instruction_set(number))]


def use_instruction_set(name: str) -> None:
    """For tests and benchmarks: makes the whole process use another one."""
    _library.qj_use_instruction_set(instruction_sets().index(name))


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


def _packed(array: np.ndarray, dtype: Any) -> np.ndarray:
    return np.require(array, dtype, ("C", "A"))


def _address(array: np.ndarray, dtype: Any, *shape: int) -> int:
    if array.dtype != dtype or array.shape != shape or not array.flags.c_contiguous:
        raise ValueError(
            f"an array of {array.dtype} {array.shape} should be {np.dtype(dtype)} {shape}"
        )
    if not array.flags.aligned:
        raise ValueError("an array is not aligned")
    return array.ctypes.data


class _Struct(ctypes.Structure):
    def _point(self, field: str, array: np.ndarray, dtype: Any, *shape: int) -> None:
        setattr(self, field, _address(array, dtype, *shape))
        vars(self)[f"kept {field}"] = array

    def __deepcopy__(self, _: Any) -> "_Struct":
        return self  # nothing changes it


class Matrix(_Struct):
    """A fixed matrix. `matrix(rows)` is `rows @ matrix.T`, computed on the calling thread."""

    _fields_ = [*_fields(_POINTER, "panels factors"), *_fields(_INT, "num_panels dim type")]

    def __init__(self, parts: Sequence[tuple[np.ndarray, Any]] = ()) -> None:
        """Stacks (values, factors) pairs. The values are float32, float16, or 7 bits around 64."""
        self.size = sum(len(values) for values, _ in parts)
        if not self.size:
            return
        dtype = np.result_type(*(values for values, _ in parts))
        side = 4 if dtype == np.uint8 else 1  # columns that lie side by side
        width, rows = parts[0][0].shape[1], self.size + -self.size % PANEL
        stacked, factors = (
            aligned_zeros((rows, width + -width % side), dtype),
            np.zeros(rows, np.float32),
        )
        start = 0
        for values, factor in parts:
            stacked[start : start + len(values), :width] = values
            factors[start : start + len(values)], start = factor, start + len(values)
        for panel in stacked.view(f"u{side * dtype.itemsize}").reshape(rows // PANEL, PANEL, -1):
            panel.ravel()[:] = panel.T.ravel()
        self._point("panels", stacked, dtype, *stacked.shape)
        self._point("factors", factors, np.float32, rows)
        self.num_panels, self.dim, self.type = rows // PANEL, stacked.shape[1], _VALUE_TYPES[dtype]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        assert self.type != _VALUE_TYPES[np.dtype(np.uint8)]
        rows = _packed(rows, np.float32)
        products = np.empty((len(rows), PANEL * self.num_panels), np.float32)
        source = _address(rows, np.float32, len(rows), self.dim)
        _library.qj_multiply(ctypes.byref(self), source, len(rows), products.ctypes.data)
        return products[:, : self.size]


class Tables(_Struct):
    """The part of an index that does not grow with it."""

    _fields_ = [
        *_fields(Matrix, "codewords centroids rotation"),
        *_fields(_POINTER, "groups bases mean biases squares levels"),
        *_fields(_INT, "dim num_lists form num_codes num_additive codebook_size group_dim"),
        *_fields(_INT, "num_scales num_norms code_bytes refine_bits"),
        ("length", _DOUBLE),
    ]

    def __init__(self, matrices: dict[str, Matrix], arrays: dict[str, Any], **numbers: Any) -> None:
        super().__init__(**matrices, **numbers)
        self._matrices, dim, size = matrices, self.dim, self.codebook_size
        groups = self.num_codes - self.num_additive
        rows = {"codewords": self.num_additive * size + groups * self.group_dim}
        rows |= {"rotation": dim * bool(self.refine_bits)}
        rows |= {"centroids": self.num_lists if matrices["centroids"].size else 0}
        for name, matrix in matrices.items():
            width = dim + -dim % 4 * (matrix.type == _VALUE_TYPES[np.dtype(np.uint8)])
            if matrix.size != rows[name] or (matrix.size and matrix.dim != width):
                raise ValueError(f"the {name} do not match the model")
        if groups < 0 or size > (16, LEVELS, LEVELS**2)[self.code_bytes] or self.num_scales > 1:
            raise ValueError("the codes do not match the model")
        shapes = {
            "groups": (groups, self.group_dim, size),
            "bases": (self.num_lists, dim),
            "mean": (dim,),
            "biases": (PANEL * self.centroids.num_panels,),
            "squares": (PANEL * self.centroids.num_panels,),
            "levels": (1 + max(1, self.num_norms), LEVELS),
        }
        for name, shape in shapes.items():
            self._point(name, _packed(arrays[name], np.float32), np.float32, *shape)


class Segment(_Struct):
    """Rows that are sorted by list, and which of them a search may return."""

    _fields_ = [
        *_fields(_POINTER, "entries tails blocks refinements words ids offsets allowed_offsets"),
        *(
            field
            for name in ("allowed", "removed_0", "removed_1")
            for field in ((name, _POINTER), (f"num_{name}", _INT))
        ),
        *_fields(_INT, "rows id_bytes num_tail"),
    ]

    def __init__(self, planes: dict[str, np.ndarray], row_sets: dict[str, np.ndarray]) -> None:
        """`store/` has checked the planes against their layout, and has made the sets of rows."""
        for name, array in planes.items():
            self._point(name, array, array.dtype, *array.shape)
        for name, array in row_sets.items():
            self._point(name, array, np.int64, len(array))
            if not name.endswith("offsets"):
                setattr(self, f"num_{name}", len(array))
        self.rows, self.id_bytes = len(planes["ids"]), planes["ids"].itemsize
        self.num_tail = planes["tails"].shape[1] if "tails" in planes else 0


def segment_array(segments: Sequence[Segment]) -> Any:
    """What `search` takes."""
    array: Any = (Segment * len(segments))(*segments)
    array.kept = segments
    return array


class Originals(_Struct):
    """A matrix of the caller's vectors."""

    _fields_ = [("values", _POINTER), *_fields(_INT, "rows stride type")]

    @classmethod
    def of(cls, array: np.ndarray | None) -> "Originals | None":
        """None unless the library can read this array as it lies."""
        if array is None or array.dtype not in _VALUE_TYPES or not array.flags.aligned:
            return None
        if array.strides[1] != array.itemsize:
            return None
        originals = cls(array.ctypes.data, len(array), array.strides[0], _VALUE_TYPES[array.dtype])
        originals.array = array
        return originals


class _Search(ctypes.Structure):
    _fields_ = [
        *_fields(_POINTER, "tables segments originals"),
        *_fields(_INT, "num_segments nprobe keep k patience fills refines num_results"),
        ("tail_margin", _DOUBLE),
    ]


class _Batch(ctypes.Structure):
    _fields_ = [
        *_fields(_POINTER, "queries probes"),
        *_fields(_INT, "count num_probes"),
        *_fields(_POINTER, "costs ids keys reports"),
    ]


def search(
    tables: Tables,
    segments: Any,
    queries: np.ndarray,
    scan: Any,
    *,
    num_results: int,
    refines: bool = False,
    originals: Originals | None = None,
    probes: np.ndarray | None = None,
    stop: threading.Event | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each query's costs, ids and keys, and the three numbers of its `Report`.

    Args:
        tables: The index's.
        segments: From `segment_array`: at least one.
        queries: At least one.
        scan: The plan's first stage.
        num_results: How many results each query gets.
        refines: Whether the refinement codes re-rank what the scan keeps.
        originals: Or else these may.
        probes: Each query's lists in order, if `tables` has no centroids.
        stop: Once it is set, the search ends early, and its results mean nothing.
    """
    count, where = len(queries), ctypes.addressof
    assert count and min(len(segments), scan.k, scan.keep, num_results) > 0
    assert (probes is not None or tables.centroids.num_panels) and (
        tables.refine_bits or not refines
    )
    keys = np.empty((2, count, num_results), np.int64)
    floats = np.empty(count * (num_results + 3), np.float32)
    to_keys, to_floats, size = keys.ctypes.data, floats.ctypes.data, count * num_results
    request = _Search(
        where(tables), where(segments), originals and where(originals), len(segments), scan.nprobe,
        scan.keep, scan.k, scan.patience, scan.fills, refines, num_results, scan.tail_margin,
    )  # fmt: skip
    num_probes = 0 if probes is None else probes.shape[1]
    batch = _Batch(
        _address(queries, np.float32, count, tables.dim),
        None if probes is None else _address(probes, np.int64, count, num_probes),
        count, num_probes, to_floats, to_keys, to_keys + 8 * size, to_floats + 4 * size,
    )  # fmt: skip
    done = 0
    while done < count and not (stop and stop.is_set()):
        if (done := _library.qj_search(where(request), where(batch), done, _SLICE_SECONDS)) < 0:
            raise MemoryError("There is no room for the search's shortlists.")
    return floats[:size].reshape(count, -1), keys[0], keys[1], floats[size:].reshape(count, 3)


def add_rows(tables: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Adds Σ tables[m][codes[:, m]] to the float32 matrix `sums`, which it returns."""
    tables, codes = _packed(tables, np.float32), _packed(codes, np.int32)
    (columns, size, dim), count = tables.shape, len(codes)
    if codes.view(np.uint32).max(initial=0) >= size:
        raise InputError(f"A stored code is not below {size}, so the index is damaged.")
    arrays = (
        _address(codes, np.int32, count, columns),
        count,
        _address(sums, np.float32, count, dim),
    )
    _library.qj_add_rows(tables.ctypes.data, columns, size, dim, *arrays)
    return sums


def pair_costs(
    queries: np.ndarray, vectors: np.ndarray, pairs: Sequence[np.ndarray], form: Form, length: float
) -> np.ndarray:
    """The cost of each (query, vector) pair of numbers. `length`, if not 0, scales the vectors."""
    dim, costs = queries.shape[1], np.empty(len(pairs[0]), np.float32)
    matrices = [_packed(matrix, np.float32) for matrix in (queries, vectors)]
    numbers = [_packed(column, np.int64) for column in pairs]
    assert all(n.max(initial=0) < len(m) for n, m in zip(numbers, matrices, strict=True))
    _library.qj_pair_costs(
        *(_address(matrix, np.float32, len(matrix), dim) for matrix in matrices), dim,
        *(_address(column, np.int64, len(costs)) for column in numbers), len(costs),
        form, length, costs.ctypes.data,
    )  # fmt: skip
    return costs


def padded(values: np.ndarray) -> np.ndarray:
    """A value for each row of a matrix, and infinity for those that fill its last panel."""
    return np.append(values, [np.inf] * (-len(values) % PANEL)).astype(np.float32)


def nearest(centroids: Matrix, squares: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each point's nearest row of a matrix of bytes, given the rows' squared lengths."""
    points, squares = _packed(points, np.float32), padded(squares)
    labels, dim = np.empty(len(points), np.int32), points.shape[1]
    assert centroids.type == _VALUE_TYPES[np.dtype(np.uint8)] and dim <= centroids.dim
    arrays = _address(squares, np.float32, PANEL * centroids.num_panels), points.ctypes.data
    if not _library.qj_nearest(
        ctypes.byref(centroids), *arrays, len(points), dim, labels.ctypes.data
    ):
        raise MemoryError
    return labels


def chain(values: np.ndarray, bits: int) -> np.ndarray:
    """The numbers of the refinement codes, for values in units of their grid."""
    values, numbers = _packed(values, np.float32), np.empty(values.shape, np.uint8)
    if not _library.qj_chain(values.ctypes.data, *values.shape, bits, numbers.ctypes.data):
        raise MemoryError
    return numbers


class IdTable(_Struct):
    """A hash table from ids to their rows."""

    _fields_ = [*_fields(_POINTER, "ids slots"), *_fields(_INT, "id_bytes slot_bytes num_slots")]

    def __init__(self, ids: np.ndarray, num_slots: int) -> None:
        assert num_slots > len(ids)
        slots = np.zeros(num_slots, np.uint32 if len(ids) < 2**32 - 1 else np.int64)
        self._point("ids", ids, np.uint32 if ids.itemsize == 4 else np.int64, len(ids))
        self._point("slots", slots, slots.dtype, num_slots)
        self.id_bytes, self.slot_bytes, self.num_slots = ids.itemsize, slots.itemsize, num_slots
        self.nbytes = slots.nbytes
        for start in range(0, len(ids), 2**22):  # in parts, so that Ctrl-C is heard
            _library.qj_insert_ids(ctypes.byref(self), start, min(start + 2**22, len(ids)))

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Each id's row, or -1."""
        ids, rows = _packed(ids, np.int64), np.empty(len(ids), np.int64)
        _library.qj_find_ids(ctypes.byref(self), ids.ctypes.data, len(ids), rows.ctypes.data)
        return rows
