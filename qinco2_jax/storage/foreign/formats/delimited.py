"""CSV, TSV, and the text files of GloVe, word2vec and `numpy.savetxt`."""

import dataclasses
import itertools
import re
import statistics
import string
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as arrow
from pyarrow import csv

from qinco2_jax.errors import Damaged, InputError
from qinco2_jax.storage.foreign.formats import cells, columns, dialects, fields, layouts
from qinco2_jax.storage.foreign.formats.columns import Column
from qinco2_jax.storage.foreign.formats.dialects import Dialect
from qinco2_jax.storage.foreign.formats.layouts import Layout
from qinco2_jax.storage.foreign.formats.lines import Block, parse_blocks, read_blocks
from qinco2_jax.storage.foreign.formats.matrix import NO_ROWS, Matrix
from qinco2_jax.storage.foreign.formats.spill import spill

# A comma that cannot be a thousands separator, as that of 1,234 can.
_DECIMAL_COMMA = re.compile(r"(?<![0-9])(0|[0-9]{4,})?,|,(?![0-9]{3}\b)")
_TOTAL = re.compile(rb'\n"?((Grand )?Totals?|TOTAL|Sum|Average|Mean)"?[,;\t|]')
_END = Block(0, b"")
_MARKS = ", as numbers need one decimal mark and no thousands separator"


def open_delimited(path: Path, name: str | None, role: str) -> Matrix:
    """A text table, parsed once. Its first rows tell how it is laid out."""
    raw = read_blocks(path)
    start = next(raw, _END)
    if re.search(rb"[\0-\x08\x0e-\x19]", start.data[:8]):
        raise InputError(
            f"{path} is not text. Give it the suffix of its format, or save it as CSV."
        )
    dialect = dialects.detect(path, start.data)
    blocks = dialect.rows(path, itertools.chain([start], raw))
    first = list(itertools.islice(blocks, 2))
    if not (lines := dialect.first_lines(first)):
        return NO_ROWS
    if not (layout := layouts.detect(path, dialect, lines, role)).rows:
        return spill([], [column.name for column in layout.columns])
    chosen = _choose(path, layout, name, role)
    claims: list[int] = []
    data = _data(path, dialect, layout, itertools.chain(first, blocks), claims)
    rows = parse_blocks(path, data, _parser(dialect, layout, chosen, role))
    matrix = spill(rows, [column.name for column in chosen])
    if claims and sum(claims) != matrix.shape[0]:
        raise Damaged(
            f"{path} holds {matrix.shape[0]:,} rows, but its header claims {sum(claims):,}. Copy "
            "it again or, if you took a part on purpose, correct or remove that line."
        )
    # Positions are no names, and may differ between shards.
    return matrix if layout.has_header else dataclasses.replace(matrix, columns=())


def _choose(path: Path, layout: Layout, name: str | None, role: str) -> list[Column]:
    if name or role == "ids" or layout.has_header or any(c.length for c in layout.columns):
        is_blank = re.compile("Unnamed: " if layout.has_header else "").match
        used = [c for c in layout.columns if c.kind != "empty" or not is_blank(c.name)]
        return columns.choose(path, used, name, role)
    return layout.columns[1:] if layout.is_word2vec else layouts.unnamed_dimensions(path, layout)


def _data(
    path: Path, dialect: Dialect, layout: Layout, blocks: Iterable[Block], claims: list[int]
) -> Iterator[Block]:
    """The blocks with every header blanked. Each word2vec header adds its count to `claims`."""
    mark, width, numbered_headers = dialect.separator.encode(), len(layout.columns), 0
    counts = re.compile(rb"\n(\d+) %d(?=\n)" % (width - 1))
    numbered = mark.join(b"%d" % place for place in range(width - 1))  # as in pandas' header
    numbered_row = re.compile(b"\n.?" + re.escape(numbered))
    has_floats = any(column.kind == "float" for column in layout.columns)
    for block, following in itertools.pairwise(itertools.chain(blocks, [_END])):
        data = b"\n%s\n" % block.data
        if following is _END:
            _refuse_cut_number(path, dialect, layout, block.data.rpartition(b"\n")[2])
            # A spreadsheet may end with rows that have only separators.
            data = data[: data.index(b"\n", len(data.rstrip(mark + b' "\n'))) + 1]
            if layout.has_header and _TOTAL.match(data, data.rfind(b"\n", 0, -1)):
                raise InputError(f"{path} seems to end with a row of totals. Remove that row.")
        if layout.is_word2vec:
            claims += map(int, counts.findall(data))
            data = counts.sub(b"\n", data)
        for line in layout.preamble:
            while (header := b"\n%s\n" % line) in data:
                numbered_headers += data.count(header) * line.startswith(b"0" + mark)
                data = data.replace(header, b"\n\n")
        is_second = width > 4 and numbered in data and numbered_row.search(data)
        if is_second if has_floats else numbered_headers > 1:
            raise InputError(
                f"{path} has a row 0, 1, 2, ... below its first, which may be a second header or "
                "a vector. Give the columns one row of names, such as d0 and d1."
            )
        yield Block(block.number - 1, data)


def _refuse_cut_number(path: Path, dialect: Dialect, layout: Layout, last_line: bytes) -> None:
    """A file that is cut inside its last number has no line end, but nor have some whole files.

    So that number must also have too few decimals for chance: further below the fewest in the
    first rows than that is below their median. word2vec's own tools end their lines, so there a
    lack of two decimals is enough.
    """
    last, column = dialect.fields(last_line), layout.columns[-1]
    number = "[0-9][-+.0-9eE]*" if column.length else "[0-9][-+.,0-9eE]*"
    if column.kind in ("float", "floats") and (end := re.search(f"{number}$", last[-1])):
        floats = [n for n, other in enumerate(layout.columns) if other.kind == column.kind]
        above = " ".join(row[n] for row in layout.rows if row != last for n in floats)
        size, *sizes = (len(n.lstrip(string.digits)) for n in [end[0], *re.findall(number, above)])
        is_short = len(sizes) > 32 and size < 2 * min(sizes) - statistics.median(sizes)
        usual = max(min(sizes), statistics.median(sizes) - 1) if sizes else size + 1
        if is_short or (layout.is_word2vec and size < usual):
            raise Damaged(
                f"{path} ends with {end[0]!r} and no line end, so it seems to be cut inside that "
                "number. Copy it again or, if it is whole, end its last line."
            )


def _parser(
    dialect: Dialect, layout: Layout, chosen: list[Column], role: str
) -> Callable[[bytes], np.ndarray]:
    """A function from whole rows to their vectors."""
    names = [column.name for column in layout.columns]
    are_floats = not chosen[0].length and role not in cells.INTEGER_ROLES
    types = {column.name: arrow.float32() if are_floats else arrow.string() for column in chosen}
    places = [place for place, name in enumerate(names) if name in types]
    sample = " ".join(row[place] for row in layout.rows for place in places)
    has_commas = sample.count(",") > sample.count(".") and _DECIMAL_COMMA.search(sample)
    options = (
        csv.ReadOptions(column_names=names, block_size=2**30, use_threads=False),
        csv.ParseOptions(delimiter=dialect.separator, quote_char=dialect.has_quotes and '"'),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=[],
            decimal_point="," if has_commas else ".",
        ),
    )

    def mended(line: bytes) -> bytes:
        """A few of GloVe's words contain spaces. A number there is one value too many."""
        extra = 0 if dialect.has_quotes or names[0] in types else line.count(b" ") + 1 - len(names)
        is_word = extra > 0 and cells.kind_of(line.split(b" ")[extra])[0] == "text"
        return line.replace(b" ", b"_", extra) if is_word else line if line.strip() else b""

    def batches(data: bytes) -> list[Any]:
        try:
            return csv.read_csv(arrow.BufferReader(data), *options).combine_chunks().to_batches()
        except arrow.ArrowInvalid as error:
            cause = re.sub(r".*(Row #\d+|to float): ", "", str(error))[:80]
            is_marked = re.fullmatch(r"invalid value '-?\d+([.,' \xa0]\d+)+'", cause)
            raise ValueError(cause + _MARKS * bool(is_marked)) from None

    def parse(data: bytes) -> np.ndarray:
        try:
            parsed = batches(data + b"\n" * (data[-1:] != b"\n"))
        except ValueError:
            parsed = batches(b"".join(mended(line) + b"\n" for line in data.split(b"\n")))
        return fields.to_rows(parsed[0], chosen, role) if parsed else np.empty((0, 0))

    return parse
