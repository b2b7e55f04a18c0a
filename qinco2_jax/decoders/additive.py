"""Additive decoders: a vector as a sum of one table row for each code."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qinco2_jax import limits
from qinco2_jax.arrays import as_array
from qinco2_jax.codec import additive
from qinco2_jax.codec.checks import checked_vectors
from qinco2_jax.errors import InputError

_MIN_COUNT = 1e-9
_NEARLY_ALL = 0.01  # a fit that leaves less of its targets is repeated on what it leaves
_CACHED_BYTES = 2**18
_LIST_SHRINKAGE = 3  # rows at zero that each list is given, since some have few of their own


@dataclasses.dataclass(frozen=True, eq=False)
class AdditiveDecoder:
    """Decodes any codes approximately, without a network.

    Attributes:
        codebooks: (columns, codebook size, dim).
    """

    codebooks: np.ndarray

    @classmethod
    def fit(
        cls,
        codes: ArrayLike,
        vectors: ArrayLike,
        *,
        codebook_size: int = 256,
        method: str = "least_squares",
    ) -> "AdditiveDecoder":
        """Fits the tables to vectors and their codes.

        Args:
            codes: (n, columns) integers below `codebook_size`.
            vectors: (n, dim). The decoded vectors make a better target than the originals.
            codebook_size: K.
            method: "least_squares" fits all tables together (the paper's AQ). "residual" fits each
                to what the earlier ones leave (its RQ).
        """
        limits.check_choice("method", method, ("least_squares", "residual"))
        codes, residuals = training_pair(codes, vectors, codebook_size)
        mean = residuals.mean(axis=0, dtype=np.float64).astype(np.float32)
        residuals -= mean
        codebooks = np.zeros((codes.shape[1], codebook_size, residuals.shape[1]), np.float32)
        if method == "least_squares":
            design, solution = one_hot(codes, codebook_size), codebooks.reshape(-1, len(mean))
            solution += _least_squares(design, residuals)
            # A fit is exact only to a share of its targets' size, which far clusters make large.
            left = residuals - design @ solution
            if np.abs(left).mean() < _NEARLY_ALL * np.abs(residuals).mean():
                solution += _least_squares(design, left)
        else:
            for codebook, column in zip(codebooks, codes.T, strict=True):
                counts = np.bincount(column, minlength=codebook_size)[:, None]
                sums = one_hot(column[:, None], codebook_size).T @ residuals
                codebook[:] = sums / np.maximum(counts, 1)
                residuals -= codebook[column]
        codebooks[0] += mean
        return cls(codebooks)

    def decode(self, codes: ArrayLike) -> np.ndarray:
        """(n, dim) approximations."""
        columns, size, dim = self.codebooks.shape
        rows = checked_codes(codes, size, columns) + size * np.arange(columns, dtype="i4")
        vectors = np.empty((len(rows), dim), self.codebooks.dtype)
        for some, parts in gathered(self.codebooks.reshape(-1, dim), rows.T):
            np.add.reduce(parts, axis=0, out=vectors[some])
        return vectors


def gathered(table: np.ndarray, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """`table[rows[:, some]]` for consecutive slices, of which each fits in a cache."""
    block = max(1, _CACHED_BYTES // max(1, len(rows) * table[0].nbytes))
    for some in (slice(start, start + block) for start in range(0, rows.shape[1], block)):
        yield some, table.take(rows[:, some], axis=0)


def fit_with_lists(
    codes: np.ndarray, size: int, lists: np.ndarray, num_lists: int, targets: np.ndarray
) -> tuple[AdditiveDecoder, np.ndarray]:
    """A decoder, and a vector for each list to add to it, fitted together by least squares.

    The network adds much that depends on the region alone. On SIFT the lists' vectors take a fifth
    off the decoder's error, and add 4 points to the scan's R@1.
    """
    import scipy.sparse

    mean, split = targets.mean(axis=0, dtype=np.float64).astype(np.float32), codes.shape[1] * size
    design = scipy.sparse.hstack([one_hot(codes, size), one_hot(lists[:, None], num_lists)], "csr")
    ridge = np.repeat(np.array([0, _LIST_SHRINKAGE], np.float32), [split, num_lists])
    solution = _least_squares(design, targets - mean, ridge)
    solution[:size] += mean
    return AdditiveDecoder(solution[:split].reshape(-1, size, len(mean))), solution[split:]


def one_hot(codes: np.ndarray, size: int) -> Any:
    """A sparse (n, columns * size) matrix, with a 1 for each code."""
    import scipy.sparse

    count, columns = codes.shape
    indices = (codes + np.arange(columns) * size).ravel()
    return scipy.sparse.csr_array(
        (np.ones(codes.size, np.float32), indices, np.arange(count + 1) * columns),
        shape=(count, columns * size),
    )


def checked_codes(codes: ArrayLike, size: int, columns: int | None = None) -> np.ndarray:
    """Codes as an int32 matrix, refusing another width or a code out of range."""
    codes = np.asarray(codes)
    width = codes.shape[1] if codes.ndim == 2 else 0
    if codes.dtype.kind not in "iu" or not width or columns not in (None, width):
        raise InputError(
            f"Codes must be integers of shape (n, {columns or 'columns'}), "
            f"not {codes.dtype} of shape {codes.shape}."
        )
    if codes.size and not 0 <= codes.min() <= codes.max() < size:
        raise InputError(f"Codes run from {codes.min()} to {codes.max()}, outside 0 to {size - 1}.")
    return codes.astype(np.int32)


def training_pair(codes: ArrayLike, vectors: ArrayLike, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Checked codes, and a copy of their vectors."""
    limits.check_int("codebook_size", size, 1, limits.MAX_CODEBOOK_SIZE)
    codes, rows = checked_codes(codes, size), np.atleast_2d(as_array(vectors)[:])
    if rows.ndim != 2:
        raise InputError(f"The vectors have shape {rows.shape}, not (rows, columns).")
    if len(codes) != len(rows) or not len(codes):
        raise InputError(
            f"Fitting needs a vector for each code, and at least 1: "
            f"there are {len(codes):,} codes and {len(rows):,} vectors."
        )
    return codes, np.array(checked_vectors(rows))


def _least_squares(design: Any, targets: np.ndarray, ridge: np.ndarray | None = None) -> np.ndarray:
    """The stacked tables. `ridge` pulls each of their rows towards zero."""
    import scipy.sparse

    gram = design.T @ design
    gram = (gram if ridge is None else gram + scipy.sparse.diags_array(ridge)).tocsr()
    counts = np.maximum(gram.diagonal(), _MIN_COUNT)[:, None]
    if gram.nnz > 0.05 * gram.shape[0] ** 2:
        gram = gram.toarray()
    unit = np.abs(targets).max() or np.float32(1)  # so that no sum of squares overflows
    fit = additive.Fit.start(design.T @ targets / unit, counts)
    for _ in range(additive.MAX_SWEEPS):
        if fit.is_unfinished():
            fit = fit.swept(gram.__matmul__, counts)
    return fit.solution * unit
