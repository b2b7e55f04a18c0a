"""Which columns of an Arrow schema hold the vectors. Any doubt is an error, never a guess."""

import re
from pathlib import Path
from typing import Any

from qinco2_jax.errors import InputError, import_extra

_VECTOR_NAME = re.compile(r"(^|[_ .])(emb|embed|embeddings?|vec|vectors?|features)$", re.I)
_TOKEN_NAME = re.compile(r"(^|_)(ids|mask|tokens?|labels|offsets?|offset_mapping)$", re.I)
_ID_NAME = re.compile(r"(^|_)(id|idx|index|key|label|row)$|^__index_level_|^unnamed: 0", re.I)
_INDEX_NAME = re.compile(r"index$|__index_level_|Unnamed: 0")  # as pandas saves its own
_NUMBERED = re.compile(r"(.*?)(\d+)")
_LISTED = 12


def choose(path: Path, schema: Any, name: str | None, role: str) -> list[str]:
    """One column of vectors, or one column of numbers for each dimension."""
    kinds = {field.name: field.type for field in schema}
    lists = [
        key for key, kind in kinds.items() if nesting(kind)[0] and _is_number(nesting(kind)[1])
    ]
    if role == "ids":
        return _id_column(path, kinds, name)
    if name is None:
        chosen = [role] if role in lists else _vector_column(kinds, lists, role)
        chosen = chosen or ([] if lists else _number_columns(schema, kinds))
    else:
        chosen = _named(list(kinds), name)
        is_list = len(chosen) == 1 and chosen[0] in lists
        if not is_list and not all(_is_number(kinds.get(key)) for key in chosen):
            chosen = []
    if not chosen:
        fault = f"has no vectors in '{name}'" if name else "has no one clear column of vectors"
        raise InputError(
            f"{path} {fault}. It has: {_listing(list(kinds))}, of types "
            f"{_listing([str(kind) for kind in kinds.values()])}. "
            f"Choose one as {path.name}:NAME, or columns of numbers as {path.name}:A,B,C "
            f"or {path.name}:FIRST..LAST."
        )
    return chosen


def refuse_short_list(path: Path, schema: Any, chosen: list[str], dim: int) -> None:
    """Refuses a list that was chosen unasked, if the columns of numbers make a longer vector."""
    floats = [field.name for field in schema if _types().is_floating(field.type)]
    if len(chosen) == 1 and not _VECTOR_NAME.search(chosen[0]) and len(floats) > max(dim, 1):
        raise InputError(
            f"{path} may have its vectors in '{chosen[0]}', or in columns of numbers. Choose, as "
            f"{path.name}:{chosen[0]} or {path.name}:{floats[0]}..{floats[-1]}."
        )


def nesting(kind: Any) -> tuple[int, Any]:
    """How deep in lists a column's values are, and their type."""
    kind = getattr(kind, "storage_type", kind)  # a tensor
    if is_spark_vector(kind):
        kind = kind.field("values").type
    if not hasattr(kind, "value_field"):
        return 0, kind
    depth, inner = nesting(kind.value_type)
    return depth + 1, inner


def is_spark_vector(kind: Any) -> bool:
    """Whether this is the struct in which Spark ML stores a vector."""
    return _types().is_struct(kind) and [f.name for f in kind] == [
        "type",
        "size",
        "indices",
        "values",
    ]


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


def _id_column(path: Path, kinds: dict[str, Any], name: str | None) -> list[str]:
    others = [key for key in kinds if not _INDEX_NAME.match(key)] or list(kinds)
    name = _spelled(list(kinds), name or (others[0] if len(others) == 1 else "id"))
    if name not in kinds or not _types().is_integer(kinds[name]):
        raise InputError(
            f"Ids must be a column of integers, named as {path.name}:NAME. It has: "
            f"{_listing([f'{key} ({kind})' for key, kind in kinds.items()])}."
        )
    return [name]


def _vector_column(kinds: dict[str, Any], lists: list[str], role: str) -> list[str]:
    types = _types()
    integers = [key for key in lists if types.is_integer(nesting(kinds[key])[1])]
    if role == "neighbors":
        return integers if len(integers) == 1 else []
    candidates = [key for key in lists if not (key in integers and _TOKEN_NAME.search(key))]
    if len(candidates) != 1:
        return []
    if not _VECTOR_NAME.search(only := candidates[0]):
        others = [key for key in kinds if key != only and not _is_number(kinds[key])]
        may_be_tokens = only in integers and nesting(kinds[only])[1].bit_width > 8
        # The real vectors may be in a column that cannot be read, as when they are text.
        if any(
            _VECTOR_NAME.search(k) or (may_be_tokens and not _ID_NAME.search(k)) for k in others
        ):
            return []
    return candidates


def _number_columns(schema: Any, kinds: dict[str, Any]) -> list[str]:
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = [key for key in kinds if key not in index and not _ID_NAME.search(key)]
    numbers = [key for key in names if _is_number(kinds[key])]
    floats = [key for key in numbers if _types().is_floating(kinds[key])]
    titled = [key for key in numbers if not key.startswith("Unnamed: ")]
    numbered = {key: match for key in titled if (match := _NUMBERED.fullmatch(key))}
    if len(numbers) < 2 or any(_VECTOR_NAME.search(key) for key in names):
        return []
    if len(numbered) > 1 and len({match[1] for match in numbered.values()}) == 1:
        rivals = set(floats or numbers) - set(numbered)
        # A dimension that is empty, or holds text, must not be left out in silence.
        family = re.compile(rf"{re.escape(next(iter(numbered.values()))[1])}\d+")
        rivals |= set(filter(family.fullmatch, names)) - set(numbered)
        return [] if rivals else sorted(numbered, key=lambda key: int(numbered[key][2]))
    is_uniform = numbers == names and len(floats) in (0, len(numbers))
    has_families = len(numbered) == len(numbers) > len({m[1] for m in numbered.values()}) > 1
    return numbers if is_uniform and not has_families else []


def _is_number(kind: Any) -> bool:
    types = _types()
    return kind is not None and (types.is_floating(kind) or types.is_integer(kind))


def _types() -> Any:
    return import_extra("pyarrow", "parquet").types


def _listing(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return (", ".join(items[:_LISTED]) or "none") + more
