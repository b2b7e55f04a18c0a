"""What the first rows of a text table say: its header, and what each column holds."""

import collections
import dataclasses
import itertools
import re
import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qinco2_jax.errors import InputError
from qinco2_jax.storage.foreign.formats.cells import NUMBERS, VECTORS, Kind, describe, kind_of
from qinco2_jax.storage.foreign.formats.dialects import Dialect
from qinco2_jax.storage.foreign.formats.lines import Line

_COMMENT = ("#", "//", "```", "sep=")
_NUMBER_LIKE = re.compile(r"\d[.,]\d|\[-?\d+$|^\d+\]")  # or an end of a list that was split
_CONVINCING = 8  # so many distinct or consecutive integers are no coincidence


@dataclasses.dataclass(frozen=True)
class Layout:
    """A text table's columns.

    Attributes:
        names: From the header. Without one, the columns are named 0, 1, and so on.
        kinds: What most cells of each column hold.
        lengths: Those of their vectors, or 0.
        rows: The fields of the first rows of data.
        preamble: The records above the data. Appending to a file repeats them.
        has_header: Whether the file names its columns.
        claimed_rows: The count in the first line of a word2vec file.
    """

    names: list[str]
    kinds: list[Kind]
    lengths: list[int]
    rows: list[list[str]]
    preamble: list[str]
    has_header: bool
    claimed_rows: int | None


def detect(path: Path, dialect: Dialect, records: Sequence[Line]) -> Layout:
    """The layout that these first records show."""
    texts = [text for _, text in records]
    rows = [dialect.fields(text) for text in texts]
    start = _count_comments(texts, rows)
    width = statistics.mode(map(len, rows[start + 1 :] or rows[-1:]))
    first, header, claimed = rows[min(start, len(rows) - 1)], None, None
    others = [row for row in rows[start + 1 :] if len(row) == width and row != first and any(row)]
    is_count = dialect.separator == " " and len(first) == 2 and all(map(str.isdecimal, first))
    if is_count and int(first[1]) + 1 == width > 2:
        start, claimed = start + 1, int(first[0])
    elif start == len(rows) or _is_header(path, _full(first, width, others), others):
        header, start = _full(first, width, others), start + 1
        if len(others) > 1 and rows[start] == others[0]:
            _refuse_second_header(path, records[start][0], others[0], others[1:])
        # A spreadsheet pads a title with empty fields.
        is_title = header[1:3] == ["", ""] and bool(others) and any(others[-1][1:3])
        if len(header) != width or is_title:
            raise InputError(
                f"{path} has {sum(map(bool, first))} name(s) in line {records[start - 1][0]}, but "
                f"{width} columns. Remove any title, so that one header or none is left."
            )
    elif start:  # numpy.savetxt writes its header as a comment
        named = dialect.fields(texts[start - 1].lstrip("# "))
        is_header = texts[start - 1].startswith("#") and len(named) == width > 1
        is_prose = dialect.separator == " " and not re.search("[0-9]$", named[-1])
        header = named if is_header and not is_prose else None
    data = [row for row in rows[start:] if len(row) == width and row != header and any(row)]
    kinds, lengths = map(list, zip(*_described(data, width), strict=True))
    names = [str(place) for place in range(width)] if header is None else _names(path, header)
    return Layout(names, kinds, lengths, data, texts[:start], header is not None, claimed)


def unnamed_dimensions(path: Path, layout: Layout) -> list[str]:
    """The columns that hold the vector in a table without a header. Any doubt is an error."""
    kinds, cells = layout.kinds, list(zip(*layout.rows, strict=True))
    numbers = [place for place, kind in enumerate(kinds) if kind in NUMBERS]
    if layout.claimed_rows is not None:
        return layout.names[1:]
    if not numbers:
        raise InputError(
            f"{path} has no numbers in its first rows, such as {layout.rows[0][0][:40]!r}. Save "
            "one vector a row, with commas, semicolons, tabs or spaces between the values."
        )
    low, high = numbers[0], numbers[-1]

    def refuse(place: int, doubt: str) -> InputError:
        span = f"{low + (place == low)}..{high - (place == high)}"
        return InputError(
            f"{path} has no header, and its column {place}, which begins with "
            f"{cells[place][0][:40]!r}, {doubt}. Add a header, or choose the vector's columns, "
            f"counted from 0, as {path.name}:{span} to leave this one out."
        )

    if low and kinds[low - 1] == "empty":
        raise refuse(low - 1, "is empty")
    for place in (low - 1, high + 1):
        if 0 <= place < len(kinds) and all(_NUMBER_LIKE.search(cell) for cell in cells[place]):
            raise refuse(place, "may be a misspelled number")
    if high == low:
        return layout.names[low : high + 1]
    are_floats = [kind == "float" for kind in kinds[low + 1 : high + 1]]
    if kinds[low] == "integer" and all(are_floats) and _is_index(cells[low]):
        low += 1
    inner = [
        _whole_numbers(cells[place]) for place in (low + 1, (low + high + 1) // 2)[: high - low]
    ]
    has_fractions = any(values is None for values in inner)
    for place in (low, high):
        if (values := _whole_numbers(cells[place])) is not None:
            is_varied = len(values) >= _CONVINCING and np.ptp(values) > 0
            is_label = has_fractions and (kinds[place] == "integer" or is_varied)
            if is_label or (len(values) > 2 and (np.diff(values) == 1).all()):
                raise refuse(place, "may hold ids or labels, or a dimension")
    return layout.names[low : high + 1]


def _count_comments(texts: list[str], rows: list[list[str]]) -> int:
    """How many records at the top are comments. A row of data may begin with the word "#"."""
    for place, (text, row) in enumerate(zip(texts, rows, strict=True)):
        is_data = any(kind_of(cell) in ("float", "floats") for cell in row[1:])
        is_table = len(row) == len(rows[-1]) > 1 and (is_data or texts[place][1:2] in ",;\t")
        if not text.startswith(_COMMENT) or is_table:
            return place
    return len(texts)


def _full(header: list[str], width: int, rows: list[list[str]]) -> list[str]:
    """The header with the blank that it may lack: for an index, or after a row's last separator."""
    if not 1 < len(header) == width - 1:
        return header
    return ["", *header] if any(row[-1] for row in rows) else [*header, ""]


def _is_header(path: Path, first: list[str], others: list[list[str]]) -> bool:
    found = [kind_of(cell) for cell in first]
    if {"float", *VECTORS} & set(found):
        return False
    integers = [int(cell) for cell, kind in zip(first, found, strict=True) if kind == "integer"]
    counts = len(integers) > 1 and integers[0] in (0, 1) and (np.diff(integers) == 1).all()
    if not others or len(first) != len(others[0]):
        is_numbered = counts and integers[0] == 0 and not len(first) == len(integers) < _CONVINCING
        return not integers or is_numbered or (bool(others) and "text" in found)
    below = [kind for kind, _ in _described(others, len(first))]
    pairs = [(a, b) for a, b in zip(found, below, strict=True) if b not in ("text", "empty")]
    if any(kind != "integer" for kind, _ in pairs) or (counts and not first[0]):
        return counts or integers in ([], [0])
    # pandas names the columns 0, 1, and so on, unless it is told otherwise.
    if not counts or (integers[0] == 1 and len(integers) < _CONVINCING):
        return False
    if all(kind == "integer" for _, kind in pairs):
        raise InputError(
            f"{path} begins with {', '.join(first[:3])}, which may be a header or a vector. "
            "Give the columns names such as d0 and d1."
        )
    return True


def _described(rows: list[list[str]], width: int) -> list[tuple[Kind, int]]:
    return list(map(describe, zip(*rows, strict=True) if rows else itertools.repeat((), width)))


def _refuse_second_header(path: Path, number: int, row: list[str], others: list[list[str]]) -> None:
    """Refuses a row of names, units or column numbers below what was taken for the header."""
    below = [kind for kind, _ in _described(others, len(row))]
    cells = [cell for cell, kind in zip(row, below, strict=True) if kind in NUMBERS + VECTORS]
    counts = "float" in below and len(cells) > 3 and cells == list(map(str, range(len(cells))))
    if cells and (counts or all(kind_of(cell) == "text" for cell in cells)):
        raise InputError(
            f"{path} has a second header in line {number}. Remove any title, or join the two "
            "rows of names, so that one header is left."
        )


def _names(path: Path, header: list[str]) -> list[str]:
    """The header, with a name for each blank. pandas leaves that of its index blank."""
    names = [name or f"Unnamed: {place}" for place, name in enumerate(header)]
    if not header[0] and "index" not in names:
        names[0] = "index"
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path} has {count} columns named {name[:40]!r}. Rename them.")
    return names


def _whole_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """The values of a column's numbers, if it has some and none has a fraction."""
    values = np.array([float(c.replace(",", ".")) for c in cells if kind_of(c) in NUMBERS])
    return values if len(values) and (values == np.round(values)).all() else None


def _is_index(cells: Sequence[str]) -> bool:
    """Whether a column of integers counts the rows, or gives each of many rows its own number."""
    values = _whole_numbers(cells)
    if values is None or len(values) < 3:
        return False
    return bool((np.diff(values) == 1).all()) or len(set(values)) == len(values) >= _CONVINCING
