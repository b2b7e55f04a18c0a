"""Parquet and Arrow files, read a group of rows at a time."""

import functools
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage.buckets import is_url
from qinco2_jax.storage.foreign.formats import columns as columns_lib
from qinco2_jax.storage.foreign.formats.matrix import Matrix, openable

_BATCH_ROWS = 8192


def open_parquet(path: Path, name: str | None, role: str) -> Matrix:
    """A Parquet file, whose groups are its row groups."""
    file = import_extra("pyarrow.parquet", "parquet").ParquetFile(openable(path))
    columns = columns_lib.choose(path, file.schema_arrow, name, role)
    sizes = [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
    return _matrix(path, columns, sizes, lambda g, rows: file.iter_batches(rows, [g], columns))


def open_arrow(path: Path, name: str | None, role: str) -> Matrix:
    """An Arrow file or stream, memory-mapped unless it is compressed or in a bucket."""
    arrow = import_extra("pyarrow", "parquet")
    source = arrow.BufferReader(path.read_bytes()) if is_url(path) else arrow.memory_map(str(path))
    is_file = source.read_at(6, 0) == b"ARROW1"
    source.seek(0)
    table = (arrow.ipc.open_file if is_file else arrow.ipc.open_stream)(source).read_all()
    columns = columns_lib.choose(path, table.schema, name, role)
    table.validate(full=True)  # mapped offsets are otherwise trusted
    groups = table.select(columns).to_batches(_BATCH_ROWS)
    return _matrix(path, columns, [len(group) for group in groups], lambda g, _: [groups[g]])


def _matrix(
    path: Path, columns: list[str], sizes: list[int], batches: Callable[[int, int], Iterable[Any]]
) -> Matrix:
    """`batches(group, rows)` gives a group's record batches, of about that many rows."""
    starts, lock = np.cumsum([0, *sizes]), threading.Lock()
    if not starts[-1]:
        empty = np.empty((0, 0), np.float32)
        return Matrix(empty.shape, empty.dtype, lambda *_: empty, columns=tuple(columns))
    first = _to_rows(path, next(iter(batches(int(np.flatnonzero(sizes)[0]), 1)))[:1], columns, 0)

    @functools.lru_cache(2)
    def group(number: int) -> np.ndarray:
        rows, done = np.empty((sizes[number], first.shape[1]), first.dtype), 0
        for batch in batches(number, _BATCH_ROWS) if sizes[number] else ():
            block = _to_rows(path, batch, columns, starts[number] + done, first.shape[1])
            rows[done : done + len(batch)] = block
            done += len(batch)
        if done != len(rows):
            raise ValueError(f"row group {number} holds {done} of its {len(rows)} rows")
        return rows

    def read(start: int, stop: int) -> np.ndarray:
        numbers = range(np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, stop))
        with lock:
            blocks = [group(g)[max(0, start - starts[g]) : stop - starts[g]] for g in numbers]
        return np.concatenate(blocks)

    return Matrix((int(starts[-1]), first.shape[1]), first.dtype, read, columns=tuple(columns))


def _to_rows(
    path: Path, batch: Any, columns: list[str], first_row: int, dim: int | None = None
) -> np.ndarray:
    def refuse(is_wrong: Any, fault: str, remedy: str = "Remove or repair that row.") -> None:
        if (rows := np.asarray(is_wrong).reshape(len(batch), -1).any(axis=1)).any():
            raise InputError(f"{path} has {fault} in row {first_row + rows.argmax()}. {remedy}")

    parts = []
    for values in map(batch.column, columns):
        if sum(size > 1 for size in getattr(values.type, "shape", None) or ()) > 1:
            raise InputError(f"{path} has a {values.type.shape} tensor in each row, not a vector.")
        values = getattr(values, "storage", values)
        refuse(values.is_null(), "a null")
        if columns_lib.is_spark_vector(values.type):
            refuse(np.asarray(values.field("type")) == 0, "a sparse vector", "Make it dense.")
            values = values.field("values")
        for depth in range(columns_lib.nesting(values.type)[0], 0, -1):
            lengths = np.asarray(values.value_lengths().fill_null(0))
            if depth > 1:
                refuse(lengths != 1, "several vectors, or none,", "Pool them, or give each a row.")
            else:
                dim = dim or int(lengths[0])
                refuse(lengths != dim, f"a list whose length is not {dim}")
            values = values.flatten()
            if values.null_count:
                refuse(values.is_null(), "a null")
        parts.append(np.asarray(values).reshape(len(batch), -1))
    return parts[0] if len(parts) == 1 else np.hstack(parts)
