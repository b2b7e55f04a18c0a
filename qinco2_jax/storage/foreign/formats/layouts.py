"""What the first rows of a text table say: its header, and what each column holds."""

import collections
import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.storage.foreign.formats.cells import describe, kind_of
from qinco2_jax.storage.foreign.formats.columns import NUMBERS, Column
from qinco2_jax.storage.foreign.formats.dialects import Dialect

_NUMBER = re.compile(r"\W*\d+[.,]\d")  # a misspelled number is no word
_CONVINCING = 8  # so many distinct or consecutive integers are no coincidence


class Layout(NamedTuple):
    """A text table's columns. Without a header, they are named 0, 1, and so on."""

    columns: list[Column]
    rows: list[list[str]]  # the first ones of data
    preamble: list[bytes]  # the lines above the data, which appending to a file repeats
    has_header: bool
    is_word2vec: bool  # if so, the first line has the number of rows and the dimension


def detect(path: Path, dialect: Dialect, lines: list[bytes], role: str) -> Layout:
    """The layout that these first lines show. None of them is blank."""
    rows = [dialect.fields(line) for line in lines]
    width = statistics.mode(map(len, rows[::-1][:_CONVINCING]))
    start = 0
    for line, row in zip(lines[:-1], rows, strict=False):
        kinds = {kind_of(cell)[0] for cell in row[1:]} if len(row) == width else set()
        has_values = kinds - {"text", "empty", "integer" if line[:2] == b"# " else ""}
        if has_values or not line.startswith((b"#", b"sep=")):  # "#" may also be a row's word
            break
        start += 1
    first, header = rows[start], []
    others = [row for row in rows[start + 1 :] if len(row) == width and row != first]
    is_word2vec = width > 2 and bool(re.fullmatch(rb"\d+ %d" % (width - 1), lines[start]))
    if not is_word2vec and _is_header(path, first, others, role):
        header, start = first, start + 1
        if 1 < len(first) == width - 1:  # R leaves out its index, or each row ends with a separator
            header = ["", *first] if any(row[-1] for row in others) else [*first, ""]
        if len(header) != width or (first[1:3] == ["", ""] and any(any(r[1:3]) for r in others)):
            raise InputError(
                f"{path} begins with {sum(map(bool, first))} name(s), but has {width} columns. "
                "Remove any title, so that one header or none is left."
            )
    elif start:  # numpy.savetxt writes its header as a comment
        named = dialect.fields(lines[start - 1].lstrip(b"# "))
        header = named if len(named) == width > 1 and lines[start - 1][:1] == b"#" else []
    data = [row for row in rows[start:] if len(row) == width and row != header]
    names = _names(path, header) if header else map(str, range(width))
    columns = [Column(name, *describe([row[n] for row in data])) for n, name in enumerate(names)]
    return Layout(columns, data, lines[:start], bool(header), is_word2vec)


def unnamed_dimensions(path: Path, layout: Layout) -> list[Column]:
    """All the columns of a table without a header, but for a row number, or a word at an end."""
    kinds, cells = [c.kind for c in layout.columns], list(zip(*layout.rows, strict=True))
    wholes = [_whole_numbers(column) for column in cells]
    is_word = {n: kinds[n] == "text" and not all(map(_NUMBER.match, cells[n])) for n in (0, -1)}
    low, high = int(is_word[0]), len(kinds) - 1 - (is_word[-1] or kinds[-1] == "empty")
    if kinds[0] == "integer" and set(kinds[1 : high + 1]) == {"float"}:
        low += _counts(wholes[0], 3) or len(set(wholes[0])) == len(wholes[0]) >= _CONVINCING
    halves = (re.fullmatch("-0|0[0-9]+", cell) for column in cells for cell in column)
    if set(kinds) == {"integer"} and len(kinds) % 2 == 0 and any(halves):  # as in -0,25,1,05
        raise InputError(
            f"{path} seems to use commas both between values and as decimal marks. "
            "Save it with decimal points, or with semicolons between the values."
        )
    has_fractions = not all(wholes[low : high + 1])
    for place in (min(low, high), high):
        is_varied = len(wholes[place]) >= _CONVINCING and len(set(wholes[place])) > 1
        is_label = has_fractions and (kinds[place] == "integer" or is_varied)
        if kinds[place] not in NUMBERS or (low < high and (is_label or _counts(wholes[place], 3))):
            raise InputError(
                f"{path} has no header, and its column {place}, which begins with "
                f"{cells[place][0][:40]!r}, may hold ids or labels. Add a header, or choose the "
                f"vector's columns, counted from 0, as {path.name}:{low + (place == low)}.."
                f"{high - (place == high)} to leave this one out."
            )
    return layout.columns[low : high + 1]


def _is_header(path: Path, first: list[str], others: list[list[str]], role: str) -> bool:
    """Whether the first row has only names, which may be pandas' 0, 1, 2."""
    kinds = [kind_of(cell)[0] for cell in first]
    numbers = [int(cell) for cell, kind in zip(first, kinds, strict=True) if kind == "integer"]
    if set(kinds) - {"text", "empty", "integer"}:
        return False
    if not numbers or not _counts(numbers, 1 if numbers[0] == 0 else _CONVINCING) or numbers[0] > 1:
        return not numbers
    below = (describe(column)[0] for column in zip(*others, strict=True))
    pairs = {(a, b) for a, b in zip(kinds, below, strict=False) if b not in ("text", "empty")}
    if len(numbers) == 1 and pairs <= {("integer", kind) for kind in NUMBERS} and role != "codes":
        return False
    has_index = not first[0] or any(len(row) > len(first) for row in others)
    if pairs != {("integer", "integer")} or has_index or (role == "codes" and numbers[2:]):
        return True
    raise InputError(
        f"{path} begins with {', '.join(first[:3])}, which may be a header or a vector. "
        "Give the columns names such as d0 and d1."
    )


def _names(path: Path, header: list[str]) -> list[str]:
    """The header, with a name for each blank. pandas leaves that of its index blank."""
    names = [name or f"Unnamed: {place}" for place, name in enumerate(header)]
    if not header[0] and "index" not in names:
        names[0] = "index"
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path} has {count} columns named {name[:40]!r}. Give each its own name.")
    return names


def _whole_numbers(cells: Sequence[str]) -> list[float]:
    """A column's numbers, or none if any has a fraction."""
    values = [float(cell.replace(",", ".")) for cell in cells if kind_of(cell)[0] in NUMBERS]
    return values if all(map(float.is_integer, values)) else []


def _counts(values: Sequence[float], fewest: int) -> bool:
    return len(values) >= fewest and bool((np.diff(values) == 1).all())
