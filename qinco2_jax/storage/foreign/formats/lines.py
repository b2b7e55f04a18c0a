"""The lines of a text file, whatever its encoding and line ends, a few at a time."""

import contextlib
import gzip
import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from qinco2_jax.errors import InputError

Line: TypeAlias = tuple[int, str]  # its number, from 1 as in an editor, and its text

MAX_LINE = 2**24  # 256 characters for each value of the longest vector
_BLOCK_CHARACTERS = 2**21
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2013", "-"))  # as some programs write a minus


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """A file in UTF-8, -16 or -32, with any line ends. A .gz file is unpacked on the way.

    Any other byte becomes U+FFFD. Numbers are spelled alike in the legacy code pages, so that is
    harmless in a comment or a column of text, and is refused where the value matters.
    """
    with path.open("rb") as raw:
        file: Any = gzip.GzipFile(fileobj=raw) if path.suffix.lower() == ".gz" else raw
        yield io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), errors="replace")


def read_lines(path: Path, max_length: int = MAX_LINE) -> Iterator[Line]:
    """The lines that are not blank, without their ends."""
    with open_text(path) as text:
        for number, line in enumerate(iter(lambda: text.readline(max_length), ""), 1):
            if len(line) == max_length:
                raise InputError(
                    f"{path} has over {max_length:,} characters in line {number}. "
                    "Save one vector a line."
                )
            # Files that were joined have a byte-order mark at the start of each part.
            if (line := line.lstrip("\ufeff").rstrip("\n")).strip():
                yield number, line if line.isascii() else line.translate(_DASHES)


def in_blocks(lines: Iterable[Line]) -> Iterator[tuple[list[int], list[str]]]:
    """The numbers and the texts of consecutive lines, about two megabytes at a time."""
    numbers, texts, size = [], [], 0
    for number, text in lines:
        numbers.append(number)
        texts.append(text)
        size += len(text) + 32  # so that a block of very short lines is small too
        if size >= _BLOCK_CHARACTERS:
            yield numbers, texts
            numbers, texts, size = [], [], 0
    if texts:
        yield numbers, texts
