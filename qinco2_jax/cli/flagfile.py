"""Flagfiles as editors really save them. A line is understood or refused, never dropped."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from absl import flags

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage import buckets
from qinco2_jax.storage.foreign.formats.lines import open_text

_QUOTES = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019"}
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x1A])  # a byte-order mark, a zero width, DOS's end
_FLAG = re.compile(r"--?([A-Za-z]\w*)(?:(\s*=\s*|\s+)(.*))?")
_COMMENT = re.compile(r"(^|\s)(#|//\s|//$).*")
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
    settings = (_parse(line.strip(), f"{path}, line {n}: ") for n, line in enumerate(lines, 1))
    return [setting for setting in settings if setting is not None]


def format_line(name: str, value: object) -> str:
    """A line that reads back as this value."""
    text = str(value)
    if not re.fullmatch(r"[\w./:*+,@~-]+", text):
        text = f"'{text}'" if '"' in text else f'"{text}"'
    return f"--{name}={text}\n"


def _parse(line: str, origin: str) -> Setting | None:
    if not line or line.startswith(("#", "//")):
        return None
    match = _FLAG.fullmatch(line)
    if not match:
        raise InputError(f"{origin}expected --name=value or a # comment, not {line[:60]!r}.")
    name, separator, value = match.groups()
    if value and value[0] in _QUOTES:
        value, closing, rest = value[1:].partition(_QUOTES[value[0]])
        if not closing or _COMMENT.sub("", rest).strip():
            raise InputError(f"{origin}the quotes in {line[:60]!r} do not enclose the value.")
    elif value is not None:
        value = _COMMENT.sub("", separator[-1] + value)[1:].strip()
        if re.search(r"\s--?[A-Za-z]\w*=|(^|\s)--[A-Za-z]|\\$", value):
            raise InputError(
                f"{origin}put one flag on each line, with no backslash: {line[:60]!r}."
            )
        value = value if value or "=" in separator else None
    if value and ("\ufffd" in value or "\0" in value):
        raise InputError(f"{origin}the value is not valid text. Save the file as UTF-8.")
    if value and sys.getfilesystemencoding() == "ascii":  # a job without a locale
        value = os.fsdecode(value.encode())
    return Setting(f"--{name}" if value is None else f"--{name}={value}", origin)
