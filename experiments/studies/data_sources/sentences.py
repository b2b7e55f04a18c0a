"""Distinct English sentences from Debian's dictionaries and manuals.

Each package keeps its own licence. Other releases of the packages give slightly other sentences.
"""

import gzip
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

# Each package, and its text files below /usr/share.
PACKAGES = {
    "wordnet-base": "wordnet/data.*",
    "dict-gcide": "dictd/gcide.dict.dz",
    "dict-foldoc": "dictd/foldoc.dict.dz",
    "dict-jargon": "dictd/jargon.dict.dz",
    "dict-devil": "dictd/devil.dict.dz",
    "fortunes": "games/fortunes/*.u8",
    "linux-doc": "doc/linux-doc*/Documentation/**/*.gz",
    "perl-doc": "perl/*.*.*/pod/*.pod",
    "python3-doc": "doc/python3.*/html/_sources/**/*.txt",
}

_FEWEST_WORDS, _MOST_WORDS = 4, 16
_MARKUP = re.compile(r"\[[^\]\n]*\]|\\[^\\\n]*\\|\b[A-Z]<|[{}<>`*\"]")
_END = re.compile(r"\n\s*\n|[.!?;:]\s+|\s--+\s?")
_WORD = re.compile(r"\(?[A-Za-z][A-Za-z'-]*[,).]*")
_LEAST_PROSE = 0.8  # the share of plain words below which a sentence is taken for code or a table


def files(root: Path) -> list[Path]:
    """The packages' text files below `root`."""
    return [file for pattern in PACKAGES.values() for file in sorted(root.glob(pattern))]


def distinct(sources: Iterable[Path]) -> list[str]:
    """The files' sentences, sorted. Those that differ only in case or punctuation are one."""
    found: dict[str, str] = {}
    for file in sources:
        for sentence in _sentences(_text(file)):
            found.setdefault(re.sub(r"[\W_]+", "", sentence.lower()), sentence)
    return sorted(found.values())


def _text(file: Path) -> str:
    data = file.read_bytes()
    text = (gzip.decompress(data) if file.suffix in (".gz", ".dz") else data).decode(
        errors="ignore"
    )
    if file.stem == "data":  # in WordNet, a line ends with its definition and examples
        return "\n\n".join(line.partition(" | ")[2] for line in text.splitlines())
    return text


def _sentences(text: str) -> Iterator[str]:
    """A long sentence is cut into equal pieces, which keeps the embedding quick."""
    for sentence in _END.split(_MARKUP.sub("", text)):
        words = sentence.split()
        pieces = -(-len(words) // _MOST_WORDS)
        for number in range(pieces):
            piece = words[number * len(words) // pieces : (number + 1) * len(words) // pieces]
            plain = sum(_WORD.fullmatch(word) is not None for word in piece)
            if len(piece) >= _FEWEST_WORDS and plain >= _LEAST_PROSE * len(piece):
                yield " ".join(piece)
