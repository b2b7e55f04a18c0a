"""Multiplying queries or candidates by a fixed matrix, on the calling thread alone."""

import platform
from collections.abc import Sequence
from typing import Any

import faiss
import numpy as np
from jaxtyping import Float

from qinco2_jax.search.native.compiled import compiled, has_feature
from qinco2_jax.search.native.intrinsics import widen

_FEW_ROWS = 4  # below it, a matrix product spends its time packing the matrix


class Projector:
    """`rows @ matrix.T`. It uses Faiss's BLAS, which unlike NumPy's obeys each thread's limit."""

    def __init__(self, parts: Sequence[Float[np.ndarray, "_ dim"]], unit: float = 1.0) -> None:
        """The matrix is `parts`, stacked. A part may be float16 values times `unit`."""
        matrix = np.vstack(parts, dtype=np.float32)
        self._transform = faiss.LinearTransform(matrix.shape[1], len(matrix), False)
        faiss.copy_array_to_vector(matrix.ravel(), self._transform.A)
        self._transform.is_trained, self._size = True, len(matrix)
        # One query's time goes to reading the matrix, which float16 halves.
        halves = [_as_halves(part, unit) for part in parts]
        self._halves = None
        if _converts_halves() and all(half is not None for half in halves):
            self._halves = [np.concatenate(arrays) for arrays in zip(*halves, strict=True)]

    def __call__(self, rows: Float[np.ndarray, "rows dim"]) -> Float[np.ndarray, "rows size"]:
        products, pointer = np.empty((len(rows), self._size), np.float32), faiss.swig_ptr
        if len(rows) >= _FEW_ROWS:
            self._transform.apply_noalloc(len(rows), pointer(rows), pointer(products))
        elif self._halves:
            _multiply(*self._halves, rows, products)
        else:
            for row, target in zip(rows, products, strict=True):
                arguments = pointer(target), pointer(row), self._transform.A.data()
                faiss.fvec_inner_products_ny(*arguments, len(row), len(target))
        return products


def float16_exponent(values: np.ndarray) -> int:
    """The power of two to divide by, so that the largest value just fits in float16."""
    return int(np.ceil(np.log2(np.abs(values).max(initial=0) or 1.0))) - 15


def _as_halves(part: np.ndarray, unit: float) -> Any:
    """The bits of float16 values and a factor for each row, if those give `part` back."""
    for factor in map(np.float32, (unit, 2.0 ** float16_exponent(part))):
        with np.errstate(over="ignore"):
            short = (part / factor).astype(np.float16)
        if np.array_equal(short.astype(np.float32) * factor, part):
            return short.view(np.uint16), np.full(len(part), factor)
    return None


def _converts_halves() -> bool:
    """Whether the processor that Numba compiles for has instructions for float16."""
    return has_feature("f16c") or platform.machine() in ("aarch64", "arm64")


@compiled(fastmath=True)
def _multiply(
    halves: np.ndarray, factors: np.ndarray, rows: np.ndarray, products: np.ndarray
) -> None:
    """Four rows of the matrix at a time share each load of the query."""
    last = len(halves) - 1
    for number in range(len(rows)):
        for h in range(0, last + 1, 4):
            i, j, k = min(h + 1, last), min(h + 2, last), min(h + 3, last)
            a = b = c = d = np.float32(0)
            for axis in range(halves.shape[1]):
                value = rows[number, axis]
                a += value * widen(halves[np.uint64(h), axis])
                b += value * widen(halves[np.uint64(i), axis])
                c += value * widen(halves[np.uint64(j), axis])
                d += value * widen(halves[np.uint64(k), axis])
            products[number, h], products[number, i] = a * factors[h], b * factors[i]
            products[number, j], products[number, k] = c * factors[j], d * factors[k]
