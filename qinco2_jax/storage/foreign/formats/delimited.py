"""CSV, TSV, and the text files of GloVe, word2vec and `numpy.savetxt`."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage.foreign.formats import cells, dialects, layouts
from qinco2_jax.storage.foreign.formats import columns as columns_lib
from qinco2_jax.storage.foreign.formats.lines import Line, in_blocks, read_lines
from qinco2_jax.storage.foreign.formats.matrix import NO_ROWS, Matrix
from qinco2_jax.storage.foreign.formats.spill import spill

_SAMPLE_RECORDS = 32
_TOTAL = re.compile(r'"?((Grand )?Totals?|TOTAL|Sum|Average|Mean)"?[,;\t|]')


def open_delimited(path: Path, name: str | None, role: str) -> Matrix:
    """A text table, parsed once. Its first rows tell how it is laid out."""
    lines = read_lines(path)
    # A printed array takes a line for every four values or so.
    first_lines = _first(lines, 2**12, 2**19)
    if not first_lines:
        return NO_ROWS
    dialect = dialects.detect(path, first_lines)
    records = dialect.records(path, itertools.chain(first_lines, lines))
    sample = _first(records, _SAMPLE_RECORDS, 2**21)
    layout = layouts.detect(path, dialect, sample)
    rows = _data(path, dialect, layout, itertools.chain(sample, records))
    if not layout.rows:
        for number, text in rows:
            raise _wrong_width(path, number, len(dialect.fields(text)), layout)
        return spill([], layout.names)
    chosen = _choose(path, layout, name, role)
    matrix = spill(_parse(path, dialect, layout, rows, chosen, role), chosen)
    if not layout.has_header:  # positions are no names, and may differ between shards
        matrix = dataclasses.replace(matrix, columns=())
    if layout.claimed_rows in (None, matrix.shape[0]):
        return matrix
    warning = (
        f"{path} holds {matrix.shape[0]:,} rows, but its first line claims "
        f"{layout.claimed_rows:,}. Using the {matrix.shape[0]:,} that are there."
    )
    return dataclasses.replace(matrix, warning=warning)


def _first(lines: Iterator[Line], count: int, characters: int) -> list[Line]:
    """Takes `count` lines, or fewer if they are long."""
    taken = []
    for line in itertools.islice(lines, count):
        taken.append(line)
        characters -= len(line[1])
        if characters < 0 and len(taken) > 3:
            break
    return taken


def _choose(path: Path, layout: layouts.Layout, name: str | None, role: str) -> list[str]:
    if name or role == "ids" or layout.has_header or set(cells.VECTORS) & set(layout.kinds):
        return [column.name for column in columns_lib.choose(path, _columns(layout), name, role)]
    if _has_split_decimals(layout):
        raise InputError(
            f"{path} seems to use commas both between values and as decimal marks. "
            "Save it with decimal points, or with semicolons between the values."
        )
    return layouts.unnamed_dimensions(path, layout)


def _has_split_decimals(layout: layouts.Layout) -> bool:
    """Whether the integers pair up as the two halves of numbers such as -0,25 and 1,05."""
    wholes, fractions = ([c for row in layout.rows for c in row[half::2]] for half in (0, 1))
    is_telling = "-0" in wholes or any(re.fullmatch("0[0-9]+", cell) for cell in fractions)
    return is_telling and set(layout.kinds) == {"integer"} and all(map(str.isdecimal, fractions))


def _columns(layout: layouts.Layout) -> list[columns_lib.Column]:
    """All but those that have neither a name nor values."""
    return [
        columns_lib.Column(key, kind, length, is_plain=kind in cells.NUMBERS)
        for key, kind, length in zip(layout.names, layout.kinds, layout.lengths, strict=True)
        if kind != "empty" or (layout.has_header and not key.startswith("Unnamed: "))
    ]


def _data(
    path: Path, dialect: dialects.Dialect, layout: layouts.Layout, records: Iterable[Line]
) -> Iterator[Line]:
    """The records that hold data: no header, and none of the empty rows at a sheet's end."""
    preamble, width = set(layout.preamble), len(layout.names)
    if "float" in layout.kinds and width > 3:  # pandas' own header, even if the first part has none
        numbers = [str(number) for number in range(width)]
        preamble |= set(map(dialect.separator.join, (numbers, ["", *numbers[:-1]])))
    has_words = not dialect.has_quotes and (layout.kinds[0] == "text" or bool(layout.claimed_rows))
    empty_line, number, text = 0, 0, ""
    for record in records:
        if record[1] in preamble or record[1] == "```":
            continue
        if not record[1].strip(f'{dialect.separator} "'):
            empty_line = empty_line or record[0]
            continue
        if empty_line:
            raise InputError(f"{path} has no values in line {empty_line}. Remove that line.")
        number, text = record
        if has_words and (extra := text.count(" ") + 1 - width) > 0:
            # A few of GloVe's words contain spaces. A number there is one value too many.
            *words, values = text.split(" ", extra + 1)
            if cells.kind_of(words[-1]) == "text":
                text = f"{'_'.join(words)} {values}"
        yield number, text
    if layout.has_header and _TOTAL.match(text):
        raise InputError(f"{path} seems to end with a row of totals, in line {number}. Remove it.")


def _parse(
    path: Path,
    dialect: dialects.Dialect,
    layout: layouts.Layout,
    records: Iterable[Line],
    chosen: list[str],
    role: str,
) -> Iterator[np.ndarray]:
    first = layout.names.index(chosen[0])
    parser = cells.CellParser(path, role, layout.lengths[first])
    for numbers, texts in in_blocks(records):
        try:
            table = _split(dialect, layout.names, chosen, "\n".join(texts).encode() + b"\n")
            if len(table) != len(texts):
                raise ValueError(f"a quote is not closed after line {numbers[0]}")
        except ValueError:
            for number, text in zip(numbers, texts, strict=True):
                if (count := len(dialect.fields(text))) != len(layout.names):
                    raise _wrong_width(path, number, count, layout) from None
            raise
        if layout.kinds[first] in cells.VECTORS:
            yield parser.vectors(table.column(0), layout.kinds[first], numbers)
        else:
            yield parser.numbers(table.columns, numbers)


def _split(dialect: dialects.Dialect, names: list[str], chosen: list[str], data: bytes) -> Any:
    """An Arrow table of the chosen columns, as strings."""
    arrow, csv = import_extra("pyarrow", "parquet"), import_extra("pyarrow.csv", "parquet")
    return csv.read_csv(
        arrow.BufferReader(data),
        csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
        csv.ParseOptions(delimiter=dialect.separator, quote_char=dialect.has_quotes and '"'),
        csv.ConvertOptions(
            column_types=dict.fromkeys(chosen, arrow.string()), include_columns=chosen
        ),
    )


def _wrong_width(path: Path, number: int, count: int, layout: layouts.Layout) -> InputError:
    return InputError(
        f"{path} has {count} field(s) in line {number}, but {len(layout.names)} in other rows. "
        "Remove or repair that line or, if the file was cut short, copy it again."
    )
