"""How a text table divides into records and fields. A record is a row, of one line or several."""

import dataclasses
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from qinco2_jax.errors import InputError
from qinco2_jax.storage.foreign.formats.cells import kind_of
from qinco2_jax.storage.foreign.formats.lines import MAX_LINE, Line

_SEPARATORS = "\t;|, "  # of two that fit equally well, the earlier is taken
_LIST = re.compile(r"\[\s*[-+.0-9][^\[\]]*\]")
_SNIFFED_RECORDS = 12


@dataclasses.dataclass(frozen=True)
class Dialect:
    """One way to divide a file.

    Attributes:
        separator: What stands between fields. A space stands for any run of spaces and tabs.
        has_quotes: Whether quotes enclose fields. In GloVe's files, a quote is just another word.
    """

    separator: str
    has_quotes: bool = True

    def fields(self, record: str) -> list[str]:
        """A record's fields, without the quotes and spaces around them."""
        if not self.has_quotes or '"' not in record:
            return [field.strip() for field in record.split(self.separator)]
        separator = re.escape(self.separator)
        pattern = rf'(?:"((?:[^"]++|"")*+)")?([^{separator}]*){separator}'
        return [(a + b).strip() for a, b in re.findall(pattern, record + self.separator)]

    def records(self, path: Path, lines: Iterable[Line]) -> Iterator[Line]:
        """Joins the lines that a quoted field spans, and evens out spaces and quotes."""
        rest = iter(lines)
        width, following = 0, None
        while line := following or next(rest, None):
            (number, text), following = (line[0], self._tidy(line[1])), None
            if self._is_open(text):
                following = next(rest, None)
                if all(self._is_whole(row[1], width) for row in (line, following) if row):
                    text = text.replace('"', "")  # the writer did not quote, and this is a letter
                else:
                    more = itertools.chain([following] if following else [], rest)
                    text, following = self._join(path, number, text, more), None
            if not width and not text.startswith("#"):
                width = len(self.fields(text))
            yield number, text

    def _tidy(self, text: str) -> str:
        if self.separator == " ":
            text = text.replace("\t", " ").strip(" ")
            text = re.sub("  +", " ", text) if "  " in text else text
        elif ' "' in text:  # pyarrow sees a quote only if it comes straight after the separator
            padded = rf'(?<![^{re.escape(self.separator)}]) *("(?:[^"]++|"")*+"?)'
            text = re.sub(padded, r"\1", text)
        if self.has_quotes and self.separator in ", " and "[" in text and '"' not in text:
            text = _LIST.sub(r'"\g<0>"', text)  # a printed list is one field, even without quotes
        return text

    def _is_open(self, text: str) -> bool:
        """Whether the text ends inside a quoted field."""
        if not self.has_quotes or '"' not in text:
            return False
        pattern = rf'"(?<![^{re.escape(self.separator)}]")(?:[^"]++|"")*+("?)'
        return "" in re.findall(pattern, text)

    def _is_whole(self, text: str, width: int) -> bool:
        """Whether a line is a full row if its quotes mean nothing."""
        fields = text.split(self.separator)
        ends_well = self.separator == "\t" or kind_of(fields[-1]) == "float"
        return len(fields) > 1 and width in (0, len(fields)) and ends_well

    def _join(self, path: Path, number: int, first: str, lines: Iterator[Line]) -> str:
        parts, size = [first], 0
        for _, text in lines:
            parts.append(text)
            if '"' in text and not self._is_open(f'"{text}'):
                return " ".join(parts)
            if (size := size + len(text)) > MAX_LINE:
                break
        raise InputError(
            f"{path} opens a quote in line {number} that is never closed. "
            "Repair that line or, if the file was cut short, copy it again."
        )


def detect(path: Path, lines: Sequence[Line]) -> Dialect:
    """The dialect under which most of the digits in these first lines belong to numbers."""
    is_quoted = all('"' in text or "[" in text for _, text in lines[1:] or lines)
    dialects = [Dialect(mark, mark != " " or is_quoted) for mark in _SEPARATORS]
    scores = [_score(path, dialect, lines) for dialect in dialects]
    if max(scores) > 0:
        return dialects[scores.index(max(scores))]
    return Dialect(",")


def _score(path: Path, dialect: Dialect, lines: Sequence[Line]) -> int:
    rows: list[list[str]] = []
    try:
        for _, text in itertools.islice(dialect.records(path, lines), _SNIFFED_RECORDS):
            rows.append(dialect.fields(text))
    except InputError:  # the lines end inside a record, or quotes mean something else
        pass
    if not rows or (width := statistics.median_high(map(len, rows))) == 1:
        return 0
    cells = (cell for row in rows if len(row) == width for cell in row if kind_of(cell) != "text")
    return sum(map(len, re.findall("[0-9]+", " ".join(cells))))
