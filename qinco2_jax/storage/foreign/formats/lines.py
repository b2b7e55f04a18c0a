"""The text of a file, whatever its encoding and line ends, a block of lines at a time."""

import bisect
import contextlib
import gzip
import io
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from qinco2_jax.errors import InputError, first_line
from qinco2_jax.host import parallel

MAX_LINE = 2**24  # 256 characters for each value of the longest vector
_BLOCK_CHARACTERS = 2**21
_MAX_THREADS = 8  # more would only wait for the one that reads


class Block(NamedTuple):
    """Whole lines in UTF-8. The first has this number, from 1 as in an editor."""

    number: int
    data: bytes

    @property
    def end(self) -> int:
        """The number of the line in which it ends. A return stands for a break inside a cell."""
        return self.number + self.data.count(b"\n") + self.data.count(b"\r")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """A file in UTF-8, -16 or -32, with any line ends. A .gz file is unpacked on the way.

    Any other byte becomes U+FFFD. Numbers are spelled alike in the legacy code pages, so that is
    harmless in a comment or a column of text, and is refused where the value matters.
    """
    with path.open("rb") as raw:
        file: Any = gzip.GzipFile(fileobj=raw) if path.suffix.lower() == ".gz" else raw
        yield io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), errors="replace")


def read_blocks(path: Path) -> Iterator[Block]:
    """All the file's lines, about two megabytes at a time."""
    with open_text(path) as file:
        number = 1
        while text := file.read(_BLOCK_CHARACTERS):
            if len(end := file.readline(MAX_LINE)) == MAX_LINE:
                raise InputError(f"{path} has a line of over 16 MB. Save one vector a line.")
            # Joined files have a byte-order mark in each part, and some programs typeset a minus.
            text = (text + end).replace("\ufeff", "").replace("\u2212", "-").replace("\u2013", "-")
            yield Block(number, data := text.encode())
            number += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def parse_blocks(
    path: Path, blocks: Iterable[Block], parse: Callable[[bytes], np.ndarray]
) -> Iterator[np.ndarray]:
    """The rows of each block, parsed on several cores. A `ValueError` gets its line's number."""

    def rows_of(block: Block) -> np.ndarray:
        try:
            return parse(block.data)
        except ValueError:
            rows = block.data.split(b"\n")
        place, cause = first_fault(lambda lines: parse(b"\n".join(lines)), rows)
        line = Block(block.number, b"\n".join([*rows[:place], b""])).end
        raise InputError(
            f"{path} cannot be read in line {line}: {cause}. Repair or remove that line or, if "
            "the file was cut short, copy it again."
        )

    return parallel.map_ahead(rows_of, blocks, min(parallel.num_cores(), _MAX_THREADS))


def first_fault(parse: Callable[[Any], Any], rows: Any) -> tuple[int, str]:
    """The first of these rows at which parsing fails, and why. So no parser has to count rows."""

    def cause(row: int) -> str:
        try:
            parse(rows[: row + 1])
        except ValueError as error:
            return first_line(error)
        return ""

    row = bisect.bisect_left(range(len(rows)), True, key=lambda row: bool(cause(row)))
    return row, cause(row)
