"""Arrow's columns: what each holds, and the vectors in those that were chosen."""

import contextlib
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as arrow
from pyarrow import types

from qinco2_jax.storage.foreign.formats import cells
from qinco2_jax.storage.foreign.formats.columns import Column

SAMPLE_ROWS = 16

_SPARK_VECTOR = ["type", "size", "indices", "values"]


def leaves(fields: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The name and the type of each of a schema's fields, with its structs taken apart."""
    for field in fields:
        if types.is_struct(field.type) and not _is_spark_vector(field.type):
            yield from leaves(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field.type


def needs_sample(kind: Any) -> bool:
    """Whether a column of this type may hold vectors, as only its values can tell."""
    depth, inner = _nesting(kind)
    return bool(depth and _number_kind(inner)) or _is_text(kind)


def describe(schema: Any, sample: Any) -> list[Column]:
    """A table's columns. `sample` has a few rows of those that `needs_sample`, or is None."""
    columns = []
    for name, kind in leaves(schema):
        (depth, inner), is_plain = _nesting(kind), name in schema.names
        values = _field(sample, name) if sample is not None and needs_sample(kind) else None
        if _is_text(kind) and values is not None:
            columns.append(Column(name, *cells.describe(values.to_pylist()), is_plain=False))
        elif number := _number_kind(inner):
            kinds: Any = f"{number}s" if depth else number
            columns.append(Column(name, kinds, _length(values), is_plain, inner.bit_width == 8))
        else:  # the names in a list of structs may still show where the vectors are
            inside = leaves(inner, f"{name}.") if types.is_struct(inner) else [(name, inner)]
            columns += [Column(key, "text") for key, _ in inside]
    return columns


def to_rows(batch: Any, columns: Sequence[Column], role: str) -> np.ndarray:
    """The vectors of a record batch. A `ValueError` says what is wrong with one of its rows."""
    if len(columns) > 1 and batch.schema.names == [column.name for column in columns]:
        with contextlib.suppress(TypeError, NotImplementedError):  # only for plain numbers
            return np.ascontiguousarray(batch.to_tensor(row_major=False).to_numpy())
    parts = [_values(_field(batch, c.name), c, role).reshape(len(batch), -1) for c in columns]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _values(values: Any, column: Column, role: str) -> np.ndarray:
    if sum(size > 1 for size in getattr(values.type, "shape", None) or ()) > 1:
        raise ValueError(f"it has a {values.type.shape} tensor, and not a vector")
    values = _without_nulls(getattr(values, "storage", values))
    if _is_text(values.type):
        return cells.parse(values, column.kind, column.length, role)
    if _is_spark_vector(values.type):
        if not np.all(values.field("type")):
            raise ValueError("it has a sparse vector, where a dense one is needed")
        values = _without_nulls(values.field("values"))
    for depth in range(_nesting(values.type)[0], 0, -1):
        lengths = np.from_dlpack(values.value_lengths())
        if depth > 1 and (lengths != 1).any():
            raise ValueError("it has several vectors, or none, where each needs its own row")
        if depth == 1:
            cells.check_lengths(lengths, column.length or 1)
        values = _without_nulls(values.flatten())
    if _is_text(values.type):
        return cells.parse(values, "float", 0, role)
    return np.from_dlpack(values)  # `np.asarray` would import pandas, which takes half a second


def _without_nulls(values: Any) -> Any:
    if values.null_count:
        raise ValueError("it has a null, or lacks the field")
    return values


def _field(batch: Any, name: str) -> Any:
    """The values of a column, or of a field inside one."""
    if "." not in name:
        return batch.column(name)
    table = arrow.table(batch)
    for _ in range(name.count(".")):
        table = table if name in table.column_names else table.flatten()
    return table.column(name).chunk(0)


def _length(values: Any) -> int:
    """That of most of the innermost lists, leaving out the empty ones."""
    if values is None:
        return 0
    values, lengths = getattr(values, "storage", values), []
    values = values.field("values") if _is_spark_vector(values.type) else values
    for _ in range(_nesting(values.type)[0]):
        lengths, values = values.value_lengths().to_pylist(), values.flatten()
    return statistics.mode([length for length in lengths if length] or [0])


def _nesting(kind: Any) -> tuple[int, Any]:
    """How deep in lists a column's values are, and their type."""
    kind = getattr(kind, "storage_type", kind)  # a tensor
    if _is_spark_vector(kind):
        kind = kind.field("values").type
    if not hasattr(kind, "value_field"):
        return 0, kind
    depth, inner = _nesting(kind.value_type)
    return depth + 1, inner


def _is_spark_vector(kind: Any) -> bool:
    return types.is_struct(kind) and [field.name for field in kind] == _SPARK_VECTOR


def _is_text(kind: Any) -> bool:
    """Whether a type is one of Arrow's several for strings or for bytes."""
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return not kind.num_fields and any(word in str(kind) for word in ("string", "binary"))


def _number_kind(kind: Any) -> str | None:
    return "float" if types.is_floating(kind) else "integer" if types.is_integer(kind) else None
