"""The one rule for which columns of a table hold the vectors. Any doubt is an error.

Each format describes its columns from their first rows. A column may hold vectors as lists, as
printed text, or as packed float32 values. Of several such columns, one is taken unasked only if it
is the better choice by its name or its form, and its vectors are no shorter than the others.
A table without any may have a column of numbers for each dimension.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from qinco2_jax.codec.checks import FROM_BLOBS
from qinco2_jax.errors import InputError

Kind: TypeAlias = Literal[
    "empty", "integer", "float", "integers", "floats", "packed floats", "text"
]

NUMBERS: tuple[Kind, ...] = ("integer", "float")
VECTORS: tuple[Kind, ...] = ("floats", "packed floats", "integers")

_WORDS = "emb|embed|embeddings?|vec|vectors?|features"
_VECTOR_NAME = re.compile(rf"(^|[_ .])({_WORDS})$", re.I)
_VECTOR_WORD = re.compile(rf"(?<![a-z])({_WORDS})(?![a-z])|embedding", re.I)
_TOKEN_NAME = re.compile(r"(^|[_.])(ids|mask|tokens?|labels|offsets?|offset_mapping)$", re.I)
_PLACE_NAME = re.compile(
    r"(^|[_ .])(b?box(es)?|bounds|location|coord(inate)?s?|lat_?lon|position|shape|size|colou?r)$",
    re.I,
)
_ID_NAME = re.compile(r"(^|_)(id|idx|index|key|label|row)$|^__index_level_|^unnamed: 0", re.I)
_INDEX_NAME = re.compile(r"index$|__index_level_|Unnamed: 0")  # as pandas saves its own
_NUMBERED = re.compile(r"(.*?)(\d+)")
_LISTED = 12


class Column(NamedTuple):
    """What the first rows say about a column.

    Attributes:
        name: A field inside another is named with dots, as `clip.embedding`.
        kind: What its cells hold.
        length: How many values most of its vectors have, if it holds vectors.
        is_plain: Whether it is outside any other field, and its vectors are lists and not text.
        is_bytes: Whether its values are 8-bit integers, which tokens never are.
    """

    name: str
    kind: Kind
    length: int = 0
    is_plain: bool = True
    is_bytes: bool = False


def choose(
    path: Path, columns: Sequence[Column], name: str | None, role: str, index: Collection[str] = ()
) -> list[Column]:
    """One column of vectors, or one of numbers for each dimension. `index` names pandas' own."""
    by_name = {column.name: column for column in columns}
    if role == "ids":
        return [_id_column(path, by_name, name)]
    lists = [column for column in columns if column.kind in VECTORS]
    if name is not None:
        chosen = [by_name.get(key, Column(key, "text")) for key in _named(list(by_name), name)]
        is_list = len(chosen) == 1 and chosen[0] in lists
        chosen = chosen if is_list or all(c.kind in NUMBERS for c in chosen) else []
    elif lists:
        chosen = [c for c in lists if c.name == role] or _vector_column(path, columns, lists, role)
    else:
        chosen = _number_columns([column for column in columns if column.name not in index])
    if not chosen:
        fault = f"has no vectors in '{name}'" if name else "has no one clear column of vectors"
        odd = (
            c.name for c in columns if c.kind in ("text", "empty") and _NUMBERED.fullmatch(c.name)
        )
        fault += next((f", and no numbers in '{key}'" for key in odd), "")
        raise InputError(
            f"{path} {fault}. It has: {_listing(columns)}. Choose one as {path.name}:NAME, or "
            f"columns of numbers as {path.name}:A,B,C or {path.name}:FIRST..LAST.{advice(role)}"
        )
    return chosen


def advice(role: str) -> str:
    """What to add to an error about a file that has no numbers."""
    return f" If the codes are blobs of bytes, save {FROM_BLOBS} as .npy." * (role == "codes")


def is_doubtful(name: str, others: Collection[str]) -> bool:
    """Whether names alone suggest that the vectors are not in the only field that can be read."""
    if _VECTOR_WORD.search(name) and not _PLACE_NAME.search(name):
        return False
    return any(map(_VECTOR_NAME.search, others)) or bool(others and _PLACE_NAME.search(name))


def _vector_column(
    path: Path, columns: Sequence[Column], lists: list[Column], role: str
) -> list[Column]:
    integers = [column for column in lists if column.kind == "integers"]
    if role == "neighbors" or (role == "codes" and len(integers) == 1):
        return integers if len(integers) == 1 else []
    rivals = [c for c in lists if not (c.kind == "integers" and _TOKEN_NAME.search(c.name))]
    winners = [c for c in rivals if all(c is other or _beats(c, other) for other in rivals)]
    if not winners or _merits(best := winners[0])[0]:
        return winners
    unread = [c.name for c in columns if c is not best and c.kind not in NUMBERS]
    may_be_tokens = best.kind == "integers" and not best.is_bytes
    if is_doubtful(best.name, unread) or (may_be_tokens and not all(map(_ID_NAME.search, unread))):
        return []
    if len(floats := [c.name for c in columns if c.kind == "float"]) > max(best.length, 1):
        raise InputError(
            f"{path} may have its vectors in '{best.name}', or in columns of numbers. Choose, as "
            f"{path.name}:{best.name} or {path.name}:{floats[0]}..{floats[-1]}."
        )
    return winners


def _merits(column: Column) -> tuple[bool, bool]:
    """Whether it is named as vectors are, and whether it is plain."""
    is_named = _VECTOR_WORD.search(column.name) and not _PLACE_NAME.search(column.name)
    return bool(is_named), column.is_plain


def _beats(first: Column, second: Column) -> bool:
    ours, theirs = _merits(first), _merits(second)
    if ours[0] and theirs[0]:  # two embeddings
        return False
    return ours > theirs and (first.length >= second.length or (all(ours) and not any(theirs)))


def _named(names: list[str], choice: str) -> list[str]:
    """The columns that NAME, A,B,C or FIRST..LAST stands for."""
    if (name := _spelled(names, choice)) in names:
        return [name]
    first, _, last = (_spelled(names, part) for part in choice.partition(".."))
    if first in names and last in names:
        return names[names.index(first) : names.index(last) + 1]
    return [_spelled(names, part) for part in choice.split(",")]


def _spelled(names: list[str], name: str) -> str:
    """`name` in the letter case of the one column that it matches."""
    alike = [key for key in names if key.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else name


def _id_column(path: Path, columns: dict[str, Column], name: str | None) -> Column:
    others = [key for key in columns if not _INDEX_NAME.match(key)] or list(columns)
    name = _spelled(list(columns), name or (others[0] if len(others) == 1 else "id"))
    # An id may be spelled 1.0. Whether it is whole is checked when it is read.
    if name not in columns or columns[name].kind not in NUMBERS:
        raise InputError(
            f"Ids must be a column of integers, named as {path.name}:NAME. "
            f"It has: {_listing(list(columns.values()))}."
        )
    return columns[name]


def _number_columns(columns: list[Column]) -> list[Column]:
    columns = [column for column in columns if not _ID_NAME.search(column.name)]
    numbers = [column for column in columns if column.kind in NUMBERS]
    if len(plain := [column for column in numbers if column.is_plain]) > 1:
        numbers = plain  # those inside other fields describe the row
    floats = [column for column in numbers if column.kind == "float"]
    titled = [column for column in numbers if not column.name.startswith("Unnamed: ")]
    numbered = {c: match for c in titled if (match := _NUMBERED.fullmatch(c.name))}
    if len(numbers) < 2 or any(_VECTOR_NAME.search(column.name) for column in columns):
        return []
    if len(numbered) > 1 and len({match[1] for match in numbered.values()}) == 1:
        # A dimension that is empty, or holds text, must not be left out in silence.
        family = re.compile(rf"{re.escape(next(iter(numbered.values()))[1])}\d+")
        rivals = {*(floats or numbers), *(c for c in columns if family.fullmatch(c.name))}
        return [] if rivals - set(numbered) else sorted(numbered, key=lambda c: int(numbered[c][2]))
    is_uniform = numbers == columns and len(floats) in (0, len(numbers))
    has_families = len(numbered) == len(numbers) > len({m[1] for m in numbered.values()}) > 1
    return numbers if is_uniform and not has_families else []


def _listing(columns: Sequence[Column]) -> str:
    """The names, and then what each holds."""
    shown = columns[:_LISTED]
    kinds = (f"{c.length} {c.kind}" if c.kind in VECTORS else c.kind for c in shown)
    more = f" and {len(columns) - _LISTED:,} more" if len(columns) > _LISTED else ""
    return f"{', '.join(c.name for c in shown)}{more} ({', '.join(kinds)})" if shown else "none"
