"""Parquet and Arrow files, read a group of rows at a time."""

import collections
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage.buckets import is_url
from qinco2_jax.storage.foreign.formats import columns as columns_lib
from qinco2_jax.storage.foreign.formats.matrix import Matrix
from qinco2_jax.storage.foreign.formats.spill import spill

_BATCH_ROWS = 8192
_KEPT_GROUPS = 2
_MAX_INDEX_BYTES = 2**22  # how far Parquet's page indexes and Bloom filters are taken to reach


class _Group:
    """Holds a group's decoded rows, until `_RECENT` has no room for it."""

    rows: np.ndarray | None = None


# All files share this allowance, so that a folder of shards takes no more memory than one file.
_RECENT: collections.deque[weakref.ref[_Group]] = collections.deque()


def open_parquet(path: Path, name: str | None, role: str) -> Matrix:
    """A Parquet file, whose groups are its row groups."""
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    source = path.open("rb") if is_url(path) else arrow.OSFile(str(path))
    file = parquet.ParquetFile(source)
    metadata = file.metadata
    _refuse_joined_parquet(path, metadata)
    columns = columns_lib.choose(path, file.schema_arrow, name, role)
    sizes = [metadata.row_group(g).num_rows for g in range(file.num_row_groups)]

    def batches(group: int, rows: int) -> Iterator[Any]:
        # A reader keeps the bytes that it last read, so each group gets a new one.
        yield from parquet.ParquetFile(source, metadata=metadata).iter_batches(
            rows, [group], columns
        )

    return _matrix(path, columns, sizes, batches)


def open_arrow(path: Path, name: str | None, role: str) -> Matrix:
    """An Arrow file, or streams end to end. It is mapped unless compressed or in a bucket."""
    arrow = import_extra("pyarrow", "parquet")
    data = path.read_bytes() if is_url(path) else arrow.memory_map(str(path)).read_buffer()
    data = arrow.py_buffer(data)
    batches = _arrow_batches(path, data)
    schema = next(batches)
    columns = columns_lib.choose(path, schema, name, role)
    groups: Iterator[Any] = (
        batch.select(columns)[start : start + _BATCH_ROWS]
        for batch in batches
        for start in range(0, len(batch), _BATCH_ROWS)
    )
    first = list(itertools.islice(groups, 1))
    groups = itertools.chain(first, groups)
    values = first[0].column(0).buffers()[-1] if first else None
    is_mapped = values is None or 0 <= values.address - data.address < data.size
    if is_url(path) or not is_mapped:
        return spill(_blocks(path, groups, columns), columns)
    mapped = list(groups)
    return _matrix(path, columns, [len(group) for group in mapped], lambda g, _: [mapped[g]])


def _arrow_batches(path: Path, data: Any) -> Iterator[Any]:
    """The schema, and then all the record batches."""
    arrow = import_extra("pyarrow", "parquet")
    source, schema = arrow.BufferReader(data), None
    is_file = data[:6].to_pybytes() == b"ARROW1"
    if is_file:
        _refuse_joined_arrow(path, data)
    while schema is None or (not is_file and source.tell() < data.size):
        reader = (arrow.ipc.open_file if is_file else arrow.ipc.open_stream)(source)
        if schema is None:
            schema = reader.schema
            yield schema
        elif not reader.schema.equals(schema):
            raise InputError(f"{path} joins streams with different columns. Give each a file.")
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            batch.validate(full=True)  # mapped offsets are otherwise trusted
            yield batch


def _refuse_joined_arrow(path: Path, data: Any) -> None:
    """An Arrow file is a stream and a footer. If more follows the stream, files were joined."""
    arrow = import_extra("pyarrow", "parquet")
    source = arrow.BufferReader(data[8:])
    try:
        collections.deque(arrow.ipc.MessageReader.open_stream(source), maxlen=0)
    except (arrow.ArrowInvalid, OSError):  # not every writer's stream can be read on its own
        return
    footer = int.from_bytes(data[-10:-6].to_pybytes(), "little") + 10
    if source.size() - source.tell() > footer + 64:  # writers may pad to 64 bytes
        raise _joined(path)


def _refuse_joined_parquet(path: Path, metadata: Any) -> None:
    """Bytes that the footer does not account for may be an earlier file, which ends in PAR1."""
    groups = [metadata.row_group(g) for g in range(metadata.num_row_groups)]
    data = sum(g.column(c).total_compressed_size for g in groups for c in range(g.num_columns))
    spare = path.stat().st_size - data - metadata.serialized_size - 12
    if spare > 0:
        with path.open("rb") as file:
            start = file.seek(max(0, spare - _MAX_INDEX_BYTES))
            if b"PAR1PAR1" in file.read(spare + 4 - start):
                raise _joined(path)


def _joined(path: Path) -> InputError:
    return InputError(
        f"{path} is several files joined end to end, which this format does not allow. "
        "Put the parts in a folder, and give that."
    )


def _blocks(
    path: Path, batches: Iterable[Any], columns: list[str], row: int = 0, dim: int | None = None
) -> Iterator[np.ndarray]:
    """The vectors of consecutive record batches, the first of which begins at `row`."""
    for batch in batches:
        block = to_rows(path, batch, columns, row, dim)
        row, dim = row + len(block), block.shape[1]
        yield block


def _matrix(
    path: Path, columns: list[str], sizes: list[int], batches: Callable[[int, int], Iterable[Any]]
) -> Matrix:
    """`batches(group, rows)` gives a group's record batches, of about that many rows."""
    starts, lock = np.cumsum([0, *sizes]), threading.Lock()
    if not starts[-1]:
        empty = np.empty((0, 0), np.float32)
        return Matrix(empty.shape, empty.dtype, lambda *_: empty, columns=tuple(columns))
    first = to_rows(path, next(iter(batches(int(np.flatnonzero(sizes)[0]), 1)))[:1], columns, 0)
    groups = [_Group() for _ in sizes]

    def decoded(number: int) -> np.ndarray:
        if (rows := groups[number].rows) is not None:
            return rows
        rows, done = np.empty((sizes[number], first.shape[1]), first.dtype), 0
        parts = batches(number, _BATCH_ROWS) if sizes[number] else ()
        for block in _blocks(path, parts, columns, starts[number], first.shape[1]):
            rows[done : done + len(block)] = block
            done += len(block)
        if done != len(rows):
            raise ValueError(f"row group {number} holds {done} of its {len(rows)} rows")
        _keep(groups[number], rows)
        return rows

    def read(start: int, stop: int) -> np.ndarray:
        numbers = range(np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, stop))
        with lock:
            blocks = [decoded(g)[max(0, start - starts[g]) : stop - starts[g]] for g in numbers]
        return np.concatenate(blocks)

    return Matrix((int(starts[-1]), first.shape[1]), first.dtype, read, columns=tuple(columns))


def _keep(group: _Group, rows: np.ndarray) -> None:
    """Keeps a group's rows, in place of those that were decoded longest ago."""
    group.rows = rows
    _RECENT.append(weakref.ref(group))
    if len(_RECENT) > _KEPT_GROUPS and (oldest := _RECENT.popleft()()):
        oldest.rows = None


def to_rows(
    path: Path, batch: Any, columns: list[str], first_row: int, dim: int | None = None
) -> np.ndarray:
    """The vectors of a record batch, which begins at `first_row` of its file."""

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
