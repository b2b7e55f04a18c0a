"""Flagfiles as editors really save them. A line is understood or refused, never dropped."""

import io
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from absl import flags

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage import buckets
from qinco2_jax.storage.foreign.formats.lines import open_text

_TYPESET = re.compile("^\u201c(.*?)\u201d|^\u2018(.*?)\u2019")  # as word processors quote
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x1A])  # a byte-order mark, a zero width, DOS's end
_FLAG = re.compile(r"--?([A-Za-z]\w*)(\s*=|(?=\s)|$)(.*)")
_COMMENT = re.compile(r"\s(#|//\s|//$).*")
_MAX_CHARACTERS = 2**20


class Setting(NamedTuple):
    """One argument for absl. `origin` begins an error about it."""

    text: str
    origin: str = ""

    def is_named_in(self, message: str) -> bool:
        """Whether an error of absl's is about this argument."""
        return f"flag {self.text}:" in message or f"'{self.text[2:].partition('=')[0]}'" in message


def expand(
    arguments: Iterable[str | Setting], known: flags.FlagValues, parents: tuple[Path, ...] = ()
) -> Iterator[Setting]:
    """The arguments, with the contents of each `--flagfile` in its place."""
    remaining = (Setting(a) if isinstance(a, str) else a for a in arguments)
    for text, origin in remaining:
        name, equals, value = text.lstrip("-").partition("=") if text[:1] == "-" else ("", "", "")
        if not equals and (name == "flagfile" or (name in known and not known[name].boolean)):
            value = next(remaining, Setting("--")).text
            if value.startswith("--"):  # absl would take the next flag for the value
                raise InputError(f"{origin}--{name} needs a value, as in --{name}=VALUE.")
            text = f"--{name}={value}"
        if name != "flagfile":
            yield Setting(text, origin)
            continue
        path = buckets.locate(value)
        if parents and not buckets.is_url(value) and (parents[-1].parent / str(path)).exists():
            path = parents[-1].parent / str(path)  # beside its includer, or else here
        if path.resolve() in parents:
            raise InputError(f"{origin}{path} includes itself.")
        if not value or not path.exists():
            raise InputError(f"{origin}The flagfile {value} does not exist.")
        yield from expand(read(path), known, (*parents, path.resolve()))


def read(path: Path) -> list[Setting]:
    """The settings in one file."""
    with reading(path, "flagfile"), open_text(path) as file:
        lines = file.read(_MAX_CHARACTERS).translate(_INVISIBLE).split("\n")
        if file.read(1):
            raise ValueError("it is far too long")
    if not any(line.strip() for line in lines):
        raise InputError(f"The flagfile {path} is empty.")
    numbered = ((f"{path}, line {n}: ", line.strip()) for n, line in enumerate(lines, 1))
    return [_parse(line, at) for at, line in numbered if line and not line.startswith(("#", "//"))]


def format_line(name: str, value: object) -> str:
    """A line that reads back as this value."""
    return f"--{name}={shlex.quote(str(value))}\n"


def _parse(line: str, origin: str) -> Setting:
    """A value without quotes is taken as it stands, with any spaces, apostrophes or backslashes."""
    if not (match := _FLAG.fullmatch(line)):
        raise InputError(f"{origin}expected --name=value or a # comment, not {line[:60]!r}.")
    name, equals, rest = match.groups()
    value = _COMMENT.sub("", rest).strip()
    quoted = _TYPESET.sub(lambda found: "''" + shlex.quote(found[0][1:-1]), rest.strip())
    if is_quoted := quoted.startswith(("'", '"')):
        words = shlex.shlex(unread := io.StringIO(quoted), posix=True)
        words.whitespace_split, words.escape = True, ""  # Windows paths have backslashes
        words.whitespace += "\u00a0"
        try:
            value = next(words)
            if _COMMENT.sub("", f" {unread.read()}").strip():
                raise ValueError("More follows the quotes")
        except ValueError as error:
            raise InputError(f"{origin}{error} in {line[:60]!r}. Quote the whole value.") from None
    elif re.search(r"\s--?[A-Za-z]\w*=|\s--[A-Za-z]|\\\s*$", _COMMENT.sub("", rest)):
        raise InputError(f"{origin}put one flag on each line, with no backslash: {line[:60]!r}.")
    if "\ufffd" in value or "\0" in value:
        raise InputError(f"{origin}the value is not valid text. Save the file as UTF-8.")
    if sys.getfilesystemencoding() == "ascii":  # a job without a locale
        value = os.fsdecode(value.encode())
    return Setting(f"--{name}={value}" if equals or value or is_quoted else f"--{name}", origin)
