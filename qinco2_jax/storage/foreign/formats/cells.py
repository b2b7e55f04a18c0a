"""Numbers, ids and whole vectors from the text in a table's cells."""

import collections
import contextlib
import decimal
import re
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from qinco2_jax.storage.foreign.formats import packed
from qinco2_jax.storage.foreign.formats.columns import VECTORS, Kind

INTEGER_ROLES = ("ids", "neighbors", "codes")

_INTEGER = re.compile(r"[-+]?[0-9]+")
_NUMBER = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|nan|inf|infinity)", re.I)
_SCALAR = r"np\.\w+\(([^)]*)\)"  # as NumPy prints the items of list(vector)
_VALUE = re.compile(r"[^\s,;\[\](){}]+")
_MAX_EXACT = 2**53  # above this, float64 skips some integers


def kind_of(cell: str | bytes) -> tuple[Kind, int]:
    """What a cell holds, and the length of its vector if it has one."""
    if isinstance(cell, bytes) and not cell.isascii():
        return ("packed floats", length) if (length := packed.length(cell)) else ("text", 0)
    if not (text := (cell.decode() if isinstance(cell, bytes) else cell).strip()):
        return "empty", 0
    if _NUMBER.fullmatch(text):
        return "integer" if _INTEGER.fullmatch(text) else "float", 0
    if length := packed.length(text):
        return "packed floats", length
    if text.startswith(("tensor([", "array([")):
        return "floats", 1  # so that it is refused by its cause
    # Between semicolons, a comma is a decimal mark.
    values = _VALUE.findall(re.sub(_SCALAR, r"\1", text.replace(",", ".") if ";" in text else text))
    is_enclosed = text[0] + text[-1] in ("[]", "{}") or (text[0] == "(" and len(values) > 1)
    numbers = [v for v in values if not (is_enclosed and v in ("...", "None", "null"))]
    if not numbers or not all(map(_NUMBER.fullmatch, numbers)):
        return "text", 0
    if not all(map(_INTEGER.fullmatch, numbers)):
        is_vector = is_enclosed or (len(values) > 1 and "." in text)
        return ("floats", len(values)) if is_vector else ("text", 0)
    has_decimal_commas = re.search("[0-9],[0-9]", text) and re.search(" -?[0-9]", text)
    is_vector = (is_enclosed or len(values) > 3) and not has_decimal_commas
    return ("integers", len(values)) if is_vector else ("text", 0)


def describe(column: Sequence[str | bytes | None]) -> tuple[Kind, int]:
    """`kind_of` most of a column's cells, so that one bad cell is reported and hides no column."""
    found = [kind_of(cell or "") for cell in column]
    votes = collections.Counter(kind for kind, _ in found)
    numbers, lengths = votes["float"] + votes["integer"], [length for _, length in found if length]
    if votes["text"] > max(numbers, len(lengths)):
        return "text", 0
    if lengths and len(lengths) >= numbers:
        return next(kind for kind in VECTORS if votes[kind]), statistics.mode(lengths)
    return "float" if votes["float"] else "integer" if numbers else "empty", 0


def parse(column: Any, kind: Kind, length: int, role: str) -> np.ndarray:
    """The values in an Arrow array of text: `length` in each cell, or else a single number."""
    if kind == "packed floats":
        rows = [packed.unpack(cell) for cell in column.to_pylist()]
        check_lengths([0 if row is None else len(row) for row in rows], length)
        return np.array(rows)
    from pyarrow import compute  # which is slow to import, and columns of numbers do without

    cells = compute.utf8_trim_whitespace(column.cast("large_string"))
    cells = _split(compute, cells, length) if length else cells
    if role not in INTEGER_ROLES:
        return np.from_dlpack(cells.cast("float32"))
    with contextlib.suppress(ValueError):
        return np.from_dlpack(cells.cast("int64"))
    return np.array([integer(text) for text in cells.to_pylist()], np.int64)


def check_lengths(lengths: Any, expected: int) -> None:
    """Refuses ragged vectors."""
    if len(wrong := np.flatnonzero(np.not_equal(lengths, expected))):
        raise ValueError(f"it has {lengths[wrong[0]]} values, and other vectors have {expected}")


def integer(text: str) -> int:
    """Also reads 2.0 and `numpy.savetxt`'s 2.000e+00, but nothing that may have been rounded."""
    is_unclear = re.fullmatch(r"-?[1-9][0-9]{0,2}[.,]000", text)  # one, or a thousand
    value = decimal.Decimal(text.replace(",", ".") if _NUMBER.fullmatch(text) else "nan")
    if is_unclear or value != value.to_integral_value() or not -(2**63) <= value < 2**63:
        raise ValueError(f"{text[:40]!r} is not a 64-bit integer")
    lacks_digits = int(value.as_tuple().exponent) > 0  # as in a spreadsheet's 1.23457E+11
    if not _INTEGER.fullmatch(text) and (lacks_digits or abs(value) >= _MAX_EXACT):
        raise ValueError(f"{text!r} may have been rounded, so save integers in full, as by '%d'")
    return int(value)


def _split(compute: Any, cells: Any, length: int) -> Any:
    """All the values in cells such as "[0.1, 0.2]", still as text."""

    def has(pattern: str) -> bool:
        return bool(compute.match_substring_regex(cells, pattern).true_count)

    if has(r"^[\[({][^\])}]*$"):
        raise ValueError("a list is not closed")
    if has(r"\.\.\.") or has(r"^\w+\("):
        raise ValueError("printing a vector may cut or round it, so save it with .tolist()")
    if has(r"np\."):
        cells = compute.replace_substring_regex(cells, _SCALAR, r"\1")
    if has(";"):
        cells = compute.replace_substring(compute.replace_substring(cells, ",", "."), ";", ",")
    if has(r",\s*,"):
        raise ValueError("a list has an empty value")
    cells = compute.ascii_trim(compute.replace_substring(cells, ",", " "), "[](){} \r\n")
    lists = compute.ascii_split_whitespace(cells)
    is_filled = np.asarray(compute.not_equal(cells, ""))
    check_lengths(np.asarray(lists.value_lengths()) * is_filled, length)
    return lists.flatten()
