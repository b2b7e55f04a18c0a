"""JSON Lines: an object, or a bare list of numbers, in each line."""

import functools
import itertools
import json
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qinco2_jax.errors import InputError, first_line, import_extra
from qinco2_jax.storage.foreign.formats import cells, fields
from qinco2_jax.storage.foreign.formats import columns as columns_lib
from qinco2_jax.storage.foreign.formats.columns import Column
from qinco2_jax.storage.foreign.formats.lines import Line, in_blocks, read_lines
from qinco2_jax.storage.foreign.formats.matrix import NO_ROWS, Matrix
from qinco2_jax.storage.foreign.formats.spill import spill

Keys: TypeAlias = tuple[str, ...]  # the way to a field that may be inside others

_SAMPLE_LINES = 32
_ADVICE = "Write a line for each vector, as pandas' to_json(orient='records', lines=True) does."


def begins_with_object(path: Path) -> bool:
    """Whether a .json file may be JSON Lines, as those of Spark and Hugging Face are."""
    return next(read_lines(path), (0, "{"))[1].lstrip().startswith("{")


def open_json_lines(path: Path, name: str | None, role: str) -> Matrix:
    """The file, parsed once. A field inside another is named with dots, as `data.embedding`."""
    lines = ((number, _as_object(text)) for number, text in read_lines(path))
    if not (sample := list(itertools.islice(lines, _SAMPLE_LINES))):
        return NO_ROWS
    values: dict[Keys, list[Any]] = {}
    for line in sample:
        for keys, value in _leaves(_load(path, line), ()):
            values.setdefault(keys, []).append(value)
    described = {_describe(keys, found): keys for keys, found in values.items()}
    many = InputError(
        f"{path} is one JSON object, which makes one row. {_ADVICE} "
        "If there is only one vector, name its field after the path and a colon."
    )
    try:
        chosen = columns_lib.choose(path, list(described), name, role)
    except InputError as error:
        if len(sample) == 1:
            raise many from None
        if any(_holds_several(found[0], dict) for found in values.values()):
            raise InputError(f"{error} Lists of several objects are not read. {_ADVICE}") from None
        raise
    if len(sample) == 1 and _holds_several(values[described[chosen[0]]][0], list):
        raise many
    # An example of each chosen field tells how its values are spelled.
    examples = {described[c]: next(v for v in values[described[c]] if v or v == 0) for c in chosen}
    rows = _parse(path, itertools.chain(sample, lines), examples, chosen[0], role)
    return spill(rows, [column.name for column in chosen])


def _as_object(text: str) -> str:
    text = text.strip().removesuffix(",")
    return text if text.startswith("{") else f'{{"vector": {text}}}'


def _load(path: Path, line: Line) -> Any:
    try:
        return json.loads(line[1], strict=False, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} does not have one whole JSON value in line {line[0]} ({error.msg}). "
            f"Repair that line, or save the file with one object a line. {_ADVICE}"
        ) from None


def _integer(text: str) -> int | float:
    return int(text) if len(text) < 100 else float(text)  # `int` refuses very many digits


def _holds_several(value: Any, kind: type) -> bool:
    return isinstance(value, list) and sum(isinstance(item, kind) for item in value) > 1


def _only(value: Any, fields: Collection[Keys]) -> Any:
    """Returns a parsed value without any field that is not on the way to one of these."""
    if isinstance(value, list) and all(keys[:1] == ("[0]",) for keys in fields):
        return [_only(item, [keys[1:] for keys in fields]) for item in value]
    if not isinstance(value, dict) or () in fields:
        return value
    rest = {key: [keys[1:] for keys in fields if keys[0] == key] for key in value}
    return {key: _only(value[key], inner) for key, inner in rest.items() if inner}


def _leaves(value: Any, keys: Keys) -> Iterator[tuple[Keys, Any]]:
    """The fields that are not objects. A list of one object, as APIs answer, has the key "[0]"."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, (*keys, key))
    elif isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):
        yield from _leaves(value[0], (*keys, "[0]"))
    else:
        yield keys, value


def _describe(keys: Keys, values: list[Any]) -> Column:
    """What a field holds, where text counts as the numbers that it spells."""

    def spelled(value: Any) -> str:
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            joined = f"[{' '.join(value)}]"
            return joined if cells.kind_of(joined) == "floats" else "text" * bool(value)
        return "" if value is None else str(value)

    is_plain = len(keys) == 1 and not any(isinstance(value, str) for value in values)
    return Column(".".join(keys), *cells.describe(list(map(spelled, values))), is_plain)


def _stored_type(value: Any, role: str) -> Any:
    """The type as which pyarrow parses a chosen field."""
    arrow = import_extra("pyarrow", "parquet")
    if isinstance(value, list):
        return arrow.list_(_stored_type(value[0], role))
    if isinstance(value, str):
        return arrow.string()
    is_id = role in ("ids", "neighbors") and isinstance(value, int)
    return arrow.int64() if is_id else arrow.float64() if role == "ids" else arrow.float32()


def _nested(types: dict[Keys, Any]) -> Any:
    """The type of a value that has just these fields."""
    arrow = import_extra("pyarrow", "parquet")
    if () in types:
        return types[()]
    groups: dict[str, dict[Keys, Any]] = {}
    for keys, kind in types.items():
        groups.setdefault(keys[0], {})[keys[1:]] = kind
    inner = {key: _nested(group) for key, group in groups.items()}
    return arrow.list_(inner["[0]"]) if "[0]" in inner else arrow.struct(inner)


def _parse(
    path: Path, lines: Iterable[Line], examples: dict[Keys, Any], first: Column, role: str
) -> Iterator[np.ndarray]:
    """Blocks of rows. `examples` has a value of each chosen field; the others are not parsed."""
    arrow = import_extra("pyarrow", "parquet")
    schema = arrow.schema(_nested({keys: _stored_type(v, role) for keys, v in examples.items()}))
    parser, example = cells.CellParser(path, role, first.length), next(iter(examples.values()))
    count = 0
    for numbers, texts in in_blocks(lines):
        try:
            table = _read_block(path, schema, numbers, texts)
        except InputError:
            # pyarrow refuses a NaN or a broken string even in a field that it skips. Python's
            # parser is slower but lenient, so it takes those fields out first.
            parsed = (_load(path, line) for line in zip(numbers, texts, strict=True))
            texts = [json.dumps(_only(value, examples)) for value in parsed]
            table = _read_block(path, schema, numbers, texts)
        step = functools.partial(_step, path, numbers)
        columns = [functools.reduce(step, keys[1:], table.column(keys[0])) for keys in examples]
        if isinstance(example, list) and isinstance(example[0], str):
            join = import_extra("pyarrow.compute", "parquet").binary_join
            rows = parser.vectors(join(columns[0], ";"), first.kind, numbers)
        elif isinstance(example, list):
            batch = arrow.record_batch({first.name: columns[0].combine_chunks()})
            rows = fields.to_rows(path, batch, [first], count, role)
        elif first.kind in cells.VECTORS:
            rows = parser.vectors(columns[0], first.kind, numbers)
        else:
            rows = parser.numbers([column.cast("string") for column in columns], numbers)
        count += len(rows)
        yield rows


def _step(path: Path, numbers: list[int], column: Any, key: str) -> Any:
    """The values one level further into a column of objects or lists."""
    compute = import_extra("pyarrow.compute", "parquet")
    if key != "[0]":
        return compute.struct_field(column, [key])
    if len(wrong := np.flatnonzero(np.asarray(compute.list_value_length(column)) != 1)):
        raise InputError(
            f"{path} has several vectors, or none, in line {numbers[wrong[0]]}. Give each a line."
        )
    return compute.list_flatten(column)


def _read_block(path: Path, schema: Any, numbers: list[int], texts: list[str]) -> Any:
    arrow, reader = import_extra("pyarrow", "parquet"), import_extra("pyarrow.json", "parquet")
    data = "\n".join(texts).encode()
    try:
        table = reader.read_json(
            arrow.BufferReader(data),
            reader.ReadOptions(use_threads=False, block_size=len(data) + 1),
            reader.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        if len(table) == len(texts):
            return table
        cause = "it does not hold just one object"
    except arrow.ArrowInvalid as error:
        cause = first_line(error).removesuffix(" in row 0")
    if len(texts) > 1:  # the line at fault raises when it is parsed alone
        for number, text in zip(numbers, texts, strict=True):
            _read_block(path, schema, [number], [text])
    raise InputError(
        f"{path} cannot be read in line {numbers[0]} ({cause}). Remove or repair that line."
    )
