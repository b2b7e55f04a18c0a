"""How a text table divides into rows and fields."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from qinco2_jax.errors import InputError
from qinco2_jax.storage.foreign.formats.cells import kind_of
from qinco2_jax.storage.foreign.formats.lines import MAX_LINE, Block

_SEPARATORS = "\t;|, "  # of two that fit equally well, the earlier is taken
_LINE = re.compile(b".+")
_LIST = re.compile(rb"\[ *[-+.0-9][^]\n]*\]")  # it is one field, even without quotes
_QUOTED = re.compile(rb'"(?:[^"]++|"")*+"')
_PRINTED = re.compile(rb'"[\w(]*\[')  # a vector, whose lines all look alike


class Dialect(NamedTuple):
    """A space as separator stands for any run of them. In GloVe's files, a quote is a word."""

    separator: str
    has_quotes: bool = True

    def fields(self, row: bytes) -> list[str]:
        """A row's fields, without the quotes and spaces around them."""
        if not self.has_quotes or b'"' not in row:
            return [field.strip() for field in row.decode().split(self.separator)]
        pattern = rf'(?:"((?:[^"]++|"")*+)")?([^{self.separator}]*)[{self.separator}]'
        return [(a + b).strip() for a, b in re.findall(pattern, row.decode() + self.separator)]

    def rows(self, path: Path, blocks: Iterable[Block]) -> Iterator[Block]:
        """The blocks with a row in each line. A line break inside a cell becomes a return."""
        rest = Block(0, b"")
        for number, data in blocks:
            number, data = rest.number or number, rest.data + data
            if self.separator == " ":
                data = re.sub(b"  +", b" ", data.replace(b"\t", b" "))
                data = b"\n".join(line.strip(b" ") for line in data.split(b"\n"))
            whole, unclosed = self._joined(data)
            yield Block(number, whole)
            rest = Block(Block(number, whole).end if unclosed else 0, unclosed)
            if len(unclosed) > MAX_LINE:
                break
        if rest.data:
            raise InputError(
                f"{path} opens a quote in line {rest.number} that is never closed. "
                "Repair that line or, if the file was cut short, copy it again."
            )

    def first_lines(self, blocks: Iterable[Block]) -> list[bytes]:
        """Enough of the rows that are not empty to tell a layout: fewer, if they are long."""
        found = (line[0] for block in blocks for line in _LINE.finditer(block.data))
        lines = (line for line in found if line.strip(b' \t"' + self.separator.encode()))
        first = list(itertools.islice(lines, 12))
        return first + list(itertools.islice(lines, 28 if sum(map(len, first)) < 2**15 else 0))

    def _joined(self, text: bytes) -> tuple[bytes, bytes]:
        """The whole rows, and a last one whose quote is still open."""
        if not self.has_quotes or b'"' not in text:
            is_split = self.has_quotes and self.separator in ", " and b"[" in text
            return _LIST.sub(rb'"\g<0>"', text) if is_split else text, b""
        mark, at = self.separator.encode(), 0
        # pyarrow sees a quote only if it comes straight after the separator.
        data = bytearray(re.sub(re.escape(mark) + b' +"', mark + b'"', text))
        closed = re.compile(rb'(?:[^"]++|(?<=[^\n%s])"|"(?:[^"\n]++|"")*+")*+' % mark)
        while (found := closed.match(data, at)) and (at := found.end()) < len(data):
            start = data.rfind(b"\n", 0, at) + 1
            if not _PRINTED.match(data, at) and self._has_two_rows(data, start):
                data[at] = ord("'")  # the writer did not quote, so this is a letter
            elif cell := _QUOTED.match(data, at):
                data[at : cell.end()] = cell[0].replace(b"\n", b"\r")
                at = cell.end()
            else:
                return bytes(data[:start]), bytes(data[start:])
        return bytes(data), b""

    def _has_two_rows(self, data: bytearray, start: int) -> bool:
        """Whether this line and the next are alike, and hold numbers, if quotes mean nothing."""
        lines = itertools.islice(_LINE.finditer(data, start), 2)
        rows = [line[0].split(self.separator.encode()) for line in lines]
        is_alike = len(rows) == 2 and len(rows[0]) == len(rows[1]) > 1
        return is_alike and all(any("float" in kind_of(bytes(c))[0] for c in r) for r in rows)


def detect(path: Path, start: bytes) -> Dialect:
    """The dialect under which most of the digits in a file's first rows belong to numbers."""
    start = start[: start.find(b"\n", 2**17) + 1] or start
    below = start.strip().split(b"\n", 12)[1:12] or [start]
    is_quoted = all(b'"' in line or b"[" in line for line in below)

    def digits(dialect: Dialect) -> int:
        lines = dialect.first_lines([next(dialect.rows(path, [Block(1, start)]))])
        rows = [dialect.fields(line) for line in lines[-4:]]
        width = statistics.median_high([len(row) for row in rows] or [0])
        cells = [cell for row in rows if len(row) == width for cell in row]
        cells = [cell for cell in cells if width > 1 or re.fullmatch(r"\[[^]]*\]", cell)]
        return sum(map(str.isdecimal, "".join(c for c in cells if kind_of(c)[0] != "text")))

    dialects = [Dialect(mark, mark != " " or is_quoted) for mark in _SEPARATORS]
    scores = [digits(dialect) for dialect in dialects]
    scores[-1] *= not scores[0]  # or else spaces would beat tabs by the numbers in a text
    return dialects[scores.index(max(scores))] if any(scores) else Dialect(",")
