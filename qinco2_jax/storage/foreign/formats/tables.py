"""Parquet and Arrow files, read a group of rows at a time."""

import collections
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as arrow
from pyarrow import parquet

from qinco2_jax.errors import InputError
from qinco2_jax.host import parallel
from qinco2_jax.storage.buckets import is_url
from qinco2_jax.storage.foreign.formats import columns as columns_lib
from qinco2_jax.storage.foreign.formats import fields
from qinco2_jax.storage.foreign.formats.columns import Column
from qinco2_jax.storage.foreign.formats.lines import first_fault
from qinco2_jax.storage.foreign.formats.matrix import NO_ROWS, Matrix
from qinco2_jax.storage.foreign.formats.spill import spill

_BATCH_ROWS = 2048
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_MAX_INDEX_BYTES = 2**22  # how far Parquet's page indexes and Bloom filters are taken to reach


def open_parquet(path: Any, name: str | None, role: str) -> Matrix:
    """A Parquet file, whose groups are its row groups."""
    path = path.pinned() if is_url(path) else path  # every group comes from one version
    source = path.open("rb") if is_url(path) else arrow.OSFile(str(path))
    # With a buffer, only the pages that are being decoded are in memory.
    file = parquet.ParquetFile(source, buffer_size=2**16, pre_buffer=False)
    metadata = file.metadata
    _refuse_joined_parquet(path, metadata)
    sizes = [metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
    if not sum(sizes):
        return NO_ROWS
    leaves = [key for key, kind in fields.leaves(file.schema_arrow) if fields.needs_sample(kind)]

    def head(names: list[str]) -> Any:
        return next(file.iter_batches(fields.SAMPLE_ROWS, columns=names, use_threads=False))

    sample = head(leaves) if leaves else None
    columns = _choose(path, file.schema_arrow, sample, name, role)
    names = [column.name for column in columns]

    def batches(group: int) -> Iterator[Any]:
        # Each group has its own reader, for its thread. From a bucket, it fetches in large parts,
        # and through its own file, since threads that shared one would move each other's position.
        own = path.open("rb") if is_url(path) else source
        reader = parquet.ParquetFile(
            own, metadata=metadata, buffer_size=2**16, pre_buffer=is_url(path)
        )
        yield from reader.iter_batches(_BATCH_ROWS, [group], names, use_threads=len(names) > 1)

    first = sample if set(names) <= set(leaves) else head(names)
    return _matrix(path, columns, role, sizes, first, batches)


def open_arrow(path: Path, name: str | None, role: str) -> Matrix:
    """An Arrow file, or streams end to end. It is mapped unless compressed or in a bucket."""
    data = path.read_bytes() if is_url(path) else arrow.memory_map(str(path)).read_buffer()
    data = arrow.py_buffer(data)
    batches = _arrow_batches(path, data)
    schema = next(batches)
    groups: Iterator[Any] = (
        batch[start : start + _BATCH_ROWS]
        for batch in batches
        for start in range(0, len(batch), _BATCH_ROWS)
    )
    if (first := next(groups, None)) is None:
        return NO_ROWS
    columns = _choose(path, schema, first[: fields.SAMPLE_ROWS], name, role)
    groups = itertools.chain([first], groups)
    buffers = (part for column in first.columns for part in column.buffers() if part and part.size)
    if is_url(path) or not all(0 <= part.address - data.address < data.size for part in buffers):
        return spill(_blocks(path, groups, columns, role), [column.name for column in columns])
    mapped = list(groups)
    return _matrix(path, columns, role, list(map(len, mapped)), first, lambda g: [mapped[g]])


def _arrow_batches(path: Path, data: Any) -> Iterator[Any]:
    """The schema, and then all the record batches."""
    source, schema = arrow.BufferReader(data), None
    is_file = data[:6].to_pybytes() == b"ARROW1"
    if is_file:
        _refuse_joined_arrow(path, data)
    elif data[max(0, data.size - 8) :].to_pybytes() != _END_OF_STREAM:
        raise ValueError("it has no mark at its end, so it was cut short or never closed")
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


def _choose(path: Path, schema: Any, sample: Any, name: str | None, role: str) -> list[Column]:
    """The vectors' columns."""
    index = [
        key for key in (schema.pandas_metadata or {}).get("index_columns", []) if type(key) is str
    ]
    return columns_lib.choose(path, fields.describe(schema, sample), name, role, index)


def _blocks(
    path: Path, batches: Iterable[Any], columns: list[Column], role: str, row: int = 0
) -> Iterator[np.ndarray]:
    """The vectors of consecutive record batches, the first of which begins at `row`."""
    for batch in batches:
        try:
            yield fields.to_rows(batch, columns, role)
        except ValueError:
            place, cause = first_fault(lambda rows: fields.to_rows(rows, columns, role), batch)
            raise InputError(
                f"{path} cannot be read in row {row + place}: {cause}. Repair or remove that row."
            ) from None
        row += len(batch)


@functools.lru_cache(2)
def _kept(decode: Callable[[int], np.ndarray], number: int) -> np.ndarray:
    """All files share this allowance, so a folder of shards takes no more memory than one file."""
    return decode(number)


def _matrix(
    path: Path,
    columns: list[Column],
    role: str,
    sizes: list[int],
    first_batch: Any,
    batches: Callable[[int], Iterable[Any]],
) -> Matrix:
    """`batches(group)` gives a group's record batches."""
    starts, lock = np.cumsum([0, *sizes]), threading.Lock()
    first = next(_blocks(path, [first_batch[:1]], columns, role))

    def decode(number: int, rows: np.ndarray | None = None) -> np.ndarray:
        rows = np.empty((sizes[number], first.shape[1]), first.dtype) if rows is None else rows
        done = 0
        for block in _blocks(path, batches(number), columns, role, int(starts[number])):
            rows[done : done + len(block)] = block
            done += len(block)
        if done != len(rows):
            raise ValueError(f"row group {number} holds {done} of its {len(rows)} rows")
        return rows

    def read(start: int, stop: int) -> np.ndarray:
        """Whole groups are decoded into the result. One that is read in part is kept."""
        rows = np.empty((stop - start, first.shape[1]), first.dtype)
        bounds = starts.clip(start, stop)

        def fill(number: int) -> None:
            low, high = bounds[number : number + 2]
            share, skipped = rows[low - start : high - start], low - starts[number]
            if len(share) == sizes[number]:
                decode(number, share)
            else:
                with lock:
                    share[:] = _kept(decode, number)[skipped : skipped + len(share)]

        numbers = np.flatnonzero(np.diff(bounds)).tolist()
        list(parallel.map_ahead(fill, numbers, parallel.num_cores() if numbers[2:] else 0))
        return rows

    weakref.finalize(read, _kept.cache_clear)
    names = tuple(column.name for column in columns)
    return Matrix((int(starts[-1]), first.shape[1]), first.dtype, read, columns=names)
