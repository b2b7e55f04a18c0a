"""JSON Lines: an object, or a bare list of numbers, in each line."""

import contextlib
import functools
import io
import itertools
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as arrow
from pyarrow import json as reader

from qinco2_jax.errors import InputError
from qinco2_jax.storage.foreign.formats import cells, columns, fields
from qinco2_jax.storage.foreign.formats.columns import Column
from qinco2_jax.storage.foreign.formats.lines import parse_blocks, read_blocks
from qinco2_jax.storage.foreign.formats.matrix import NO_ROWS, Matrix
from qinco2_jax.storage.foreign.formats.spill import spill

Keys: TypeAlias = tuple[str, ...]  # the way to a field that may be inside others

_SAMPLE_LINES = 32
_ADVICE = "Write a line for each vector, as pandas' to_json(orient='records', lines=True) does."


def open_json_lines(path: Path, name: str | None, role: str) -> Matrix:
    """The file, parsed once. A field inside another is named with dots, as `data.embedding`."""
    blocks = read_blocks(path)
    first = list(itertools.islice(blocks, 2))
    lines = (line for block in first for line in _objects(block.data))
    if not (sample := list(itertools.islice(lines, _SAMPLE_LINES))):
        return NO_ROWS
    values: dict[Keys, list[Any]] = {}
    for line in sample:
        with contextlib.suppress(ValueError):  # such a line gets its error when it is parsed
            for keys, value in _leaves(_load(line)):
                values.setdefault(keys, []).append(value)
        if not values:
            raise InputError(f"{path} does not begin with a line of whole JSON. {_ADVICE}")
    described = {_describe(keys, found): keys for keys, found in values.items()}
    try:
        chosen = columns.choose(path, list(described), name, role)
    except InputError as error:
        if len(sample) == 1 or any(str(found[0]).startswith("[{") for found in values.values()):
            raise InputError(f"{error} A list of objects is not read. {_ADVICE}") from None
        raise
    if len(sample) == 1 and re.match(r"\[\[[^]]*\], \[", str(values[described[chosen[0]]][0])):
        raise InputError(f"{path} has all its vectors in one line. {_ADVICE}")
    wanted: dict[str, Any] = {}  # the chosen fields, nested as in the file, and their types
    for column in chosen:
        *outer, key = keys = described[column]
        inner = functools.reduce(lambda tree, key: tree.setdefault(key, {}), outer, wanted)
        inner[key] = _type(max(values[keys], key=bool), column, role)
    rows = parse_blocks(path, itertools.chain(first, blocks), _parser(wanted, chosen, role))
    return spill(rows, [column.name for column in chosen])


def _objects(data: bytes) -> list[bytes]:
    lines = filter(None, map(bytes.strip, io.BytesIO(data)))
    return [x if x.startswith(b"{") else b'{"vector": %s}' % x.removesuffix(b",") for x in lines]


def _load(line: bytes) -> Any:
    try:
        return json.loads(line.decode().removesuffix(","), strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not one whole JSON value ({error.msg})") from None


def _leaves(value: Any, keys: Keys = ()) -> list[tuple[Keys, Any]]:
    """The fields that are not objects."""
    if not isinstance(value, dict):
        return [(keys, value)]
    return [leaf for key, inner in value.items() for leaf in _leaves(inner, (*keys, key))]


def _describe(keys: Keys, values: list[Any]) -> Column:
    """What a field holds, where text counts as the numbers that it spells."""
    is_plain = len(keys) == 1 and not any(isinstance(value, str) for value in values)
    texts = [None if value is None else str(value) for value in values]
    texts = [text.replace("'", "") if text and "." in text else text for text in texts]  # ['0.5']
    return Column(".".join(keys), *cells.describe(texts), is_plain)


def _type(example: Any, column: Column, role: str) -> Any:
    """The type as which pyarrow parses a chosen field."""
    if isinstance(example, list):
        return arrow.list_(_type(example[0], column, role))
    if isinstance(example, str):
        return arrow.string()
    if role not in cells.INTEGER_ROLES:
        return arrow.float32()
    return arrow.int64() if "integer" in column.kind else arrow.float64()


def _only(value: Any, wanted: Any) -> Any:
    """A parsed value without the fields that are not wanted."""
    if not (isinstance(value, dict) and isinstance(wanted, dict)):
        return value
    return {key: _only(value.get(key), inner) for key, inner in wanted.items()}


def _parser(wanted: dict[str, Any], chosen: list[Column], role: str) -> Callable[[bytes], Any]:
    """A function from whole lines to their vectors."""

    def struct(tree: Any) -> Any:
        return arrow.struct({k: struct(v) for k, v in tree.items()}) if type(tree) is dict else tree

    options = reader.ParseOptions(arrow.schema(struct(wanted)), unexpected_field_behavior="ignore")

    def batches(data: bytes) -> list[Any]:
        size = reader.ReadOptions(use_threads=False, block_size=len(data) + 1)
        return reader.read_json(arrow.BufferReader(data), size, options).to_batches()

    def parse(data: bytes) -> np.ndarray:
        if not data or data.isspace():
            return np.empty((0, 0))
        try:
            (parsed,) = batches(data if data.startswith(b"{") else b"\n".join(_objects(data)))
        except ValueError:
            # pyarrow refuses a NaN or a broken string even in a field that it skips. Python's
            # parser is slower but lenient, so it takes those fields out first.
            lines = (
                json.dumps(_only(_load(line), wanted), allow_nan=False) for line in _objects(data)
            )
            (parsed,) = batches("\n".join(lines).encode())
        rows = fields.to_rows(parsed, chosen, role)
        if role in cells.INTEGER_ROLES and rows.dtype.kind == "f":
            return np.reshape([cells.integer(repr(x)) for x in rows.ravel().tolist()], rows.shape)
        return rows

    return parse
