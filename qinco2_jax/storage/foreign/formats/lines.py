"""The lines of a text file, whatever its encoding and line ends, a few at a time."""

import codecs
import gzip
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from qinco2_jax.errors import InputError

Line: TypeAlias = tuple[int, str]  # its number, from 1 as in an editor, and its text

MAX_LINE = 2**24  # 256 characters for each value of the longest vector
_BLOCK_CHARACTERS = 2**21
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2013", "-"))  # as some programs write a minus


def read_lines(path: Path, max_length: int = MAX_LINE) -> Iterator[Line]:
    """The lines that are not blank, without their ends. A .gz file is unpacked on the way."""
    with path.open("rb") as raw:
        file: Any = gzip.GzipFile(fileobj=raw) if path.suffix.lower() == ".gz" else raw
        encoding = _encoding(file.read(4))
        file.seek(0)
        # Numbers are spelled alike in UTF-8 and in the legacy code pages. A byte that is not UTF-8
        # is therefore harmless in a column of text, and is refused later in a column of numbers.
        text = io.TextIOWrapper(file, encoding, errors="replace")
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


def _encoding(start: bytes) -> str:
    """The encoding that a byte-order mark declares, or that the zeros in ASCII letters show."""
    if start == codecs.BOM_UTF32_LE or start[1:] == bytes(3):
        return "utf-32-le"
    if start.startswith(bytes(2)):
        return "utf-32-be"
    if start.startswith(codecs.BOM_UTF16_LE) or start[1:2] == bytes(1):
        return "utf-16-le"
    return "utf-16-be" if start.startswith((codecs.BOM_UTF16_BE, bytes(1))) else "utf-8"
