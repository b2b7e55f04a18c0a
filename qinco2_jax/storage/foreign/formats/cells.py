"""Numbers, ids and whole vectors from the text in a table's cells."""

import bisect
import collections
import decimal
import re
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NoReturn, TypeAlias

import numpy as np

from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage.foreign.formats import packed

Kind: TypeAlias = Literal[
    "empty", "integer", "float", "integers", "floats", "packed floats", "text"
]

NUMBERS: tuple[Kind, ...] = ("integer", "float")
VECTORS: tuple[Kind, ...] = ("floats", "packed floats", "integers")

_INTEGER = re.compile(r"[-+]?[0-9]+")
_NUMBER = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|nan|inf|infinity)", re.I)
# What Python prints around values: array([1.], dtype=float32), tensor([1.]), [np.float32(1.0)].
_WRAPPERS = r"^(?:array|tensor)\(|,\s*(?:dtype|device|grad_fn)=[^\]]*$|np\.\w+\("
_VALUE = re.compile(r"[^\s,;\[\](){}]+")
_BRACKETS = "[](){}"
_MAX_EXACT = 2**53  # above this, float64 skips some integers


def kind_of(cell: str) -> Kind:
    """What a cell holds. The plural kinds are vectors."""
    if not (cell := cell.strip()):
        return "empty"
    if _NUMBER.fullmatch(cell):
        return "integer" if _INTEGER.fullmatch(cell) else "float"
    if packed.length(cell):
        return "packed floats"
    inner = re.sub(_WRAPPERS, "", cell)
    values = _VALUE.findall(inner)
    is_enclosed = inner.startswith(("[", "{")) or (inner.startswith("(") and len(values) > 1)
    if is_enclosed:
        values = [value for value in values if value not in ("...", "None", "null")]
    if not values or not all(map(_NUMBER.fullmatch, values)):
        return "text"
    if all(map(_INTEGER.fullmatch, values)):
        has_decimal_commas = re.search("[0-9],[0-9]", cell) and re.search(" -?[0-9]", cell)
        return "integers" if (is_enclosed or len(values) > 3) and not has_decimal_commas else "text"
    return "floats" if is_enclosed or (len(values) > 1 and "." in cell) else "text"


def describe(column: Sequence[str | bytes | None]) -> tuple[Kind, int]:
    """A column's kind, and the length of its vectors if it has any.

    Both go by majority, so that one bad cell is reported and hides no column.
    """
    found = [_describe_one(cell or "") for cell in column]
    votes = collections.Counter(kind for kind, _ in found)
    numbers, vectors = (sum(votes[kind] for kind in kinds) for kinds in (NUMBERS, VECTORS))
    if votes["text"] > max(numbers, vectors):
        return "text", 0
    if vectors and vectors >= numbers:
        lengths = [length for kind, length in found if kind in VECTORS]
        return next(kind for kind in VECTORS if votes[kind]), statistics.mode(lengths)
    return "float" if votes["float"] else "integer" if numbers else "empty", 0


def _describe_one(cell: str | bytes) -> tuple[Kind, int]:
    if isinstance(cell, bytes) and not cell.isascii():
        return ("packed floats", length) if (length := packed.length(cell)) else ("text", 0)
    text = cell.decode() if isinstance(cell, bytes) else cell
    if (kind := kind_of(text)) == "packed floats":
        return kind, packed.length(text)
    # Between semicolons, a comma is a decimal mark.
    inner = re.sub(_WRAPPERS, "", text.replace(",", ".") if ";" in text else text)
    return kind, len(_VALUE.findall(inner)) if kind in VECTORS else 0


class CellParser:
    """Parses one file's cells, block by block. All must have one decimal mark.

    Args:
        path: The file.
        role: What the numbers are for. Ids and neighbours are integers.
        dim: The length that every vector must have.
        unit: What an error calls the numbers in `lines`.
    """

    def __init__(self, path: Path, role: str, dim: int = 0, unit: str = "line") -> None:
        self._path, self._wants_integers = path, role in ("ids", "neighbors")
        self._arrow = import_extra("pyarrow", "parquet")
        self._compute = import_extra("pyarrow.compute", "parquet")
        self._dim, self._at, self._decimal_mark = dim, unit, ""

    def numbers(self, columns: Sequence[Any], lines: Sequence[int]) -> np.ndarray:
        """A row for each line, from one column of strings for each dimension."""
        cells = self._arrow.concat_arrays([chunk for column in columns for chunk in column.chunks])
        values = self._values(cells, lambda place: lines[place % len(lines)])
        return values.reshape(len(columns), -1).T

    def vectors(self, column: Any, kind: Kind, lines: Sequence[int]) -> np.ndarray:
        """A row for each line, from a column of packed values or of text such as "[0.1, 0.2]"."""
        if kind == "packed floats":
            rows = [packed.unpack(cell) for cell in column.to_pylist()]
            self._check_lengths([0 if row is None else len(row) for row in rows], lines)
            return np.array(rows)
        compute = self._compute
        column = column.combine_chunks() if hasattr(column, "chunks") else column
        cells = compute.utf8_trim_whitespace(column.cast("large_string").fill_null(""))
        if self._find(cells, "(") is not None:
            cells = compute.replace_substring_regex(cells, _WRAPPERS, "")
            cells = compute.replace_substring(cells, ")", "")
        cells = compute.ascii_trim(cells, _BRACKETS + " ")
        if (row := self._find(cells, "...")) is not None:
            raise InputError(
                f"{self._path} has '...' in {self._at} {lines[row]}: the vector was cut when "
                "it was printed, and values are lost. Save it again from lists, with .tolist()."
            )
        # Between semicolons, a comma is a decimal mark.
        separator = "," if self._find(cells, ";") is None else ";"
        if (row := self._find(cells, rf"{separator}\s*{separator}", is_pattern=True)) is not None:
            self._refuse("", lines[row], "a number")
        cells = compute.ascii_trim_whitespace(compute.replace_substring(cells, separator, " "))
        lists = compute.ascii_split_whitespace(cells)
        lengths = np.asarray(lists.value_lengths()) * np.asarray(compute.not_equal(cells, ""))
        self._check_lengths(lengths, lines)
        ends = np.cumsum(lengths).tolist()
        values = self._values(lists.flatten(), lambda at: lines[bisect.bisect(ends, at)])
        return values.reshape(len(lines), -1)

    def _check_lengths(self, lengths: Any, lines: Sequence[int]) -> None:
        if len(wrong := np.flatnonzero(np.not_equal(lengths, self._dim))):
            raise InputError(
                f"{self._path} has {lengths[wrong[0]]} values in {self._at} {lines[wrong[0]]}, "
                f"but {self._dim} in its other vectors. Remove or repair that {self._at}."
            )

    def _values(self, cells: Any, line_of: Callable[[int], int]) -> np.ndarray:
        cells = self._compute.utf8_trim_whitespace(cells.fill_null(""))
        if self._wants_integers:
            try:
                return np.asarray(cells.cast("int64"))
            except self._arrow.ArrowInvalid:
                texts = enumerate(cells.to_pylist())
                return np.array([self._integer(text, line_of(at)) for at, text in texts], np.int64)
        with_points = self._with_points(cells, line_of)
        try:
            return np.asarray(with_points.cast("float32"))
        except self._arrow.ArrowInvalid:
            for place, text in enumerate(cells.to_pylist()):
                if not _NUMBER.fullmatch(text):
                    self._refuse(text, line_of(place), "a number")
            raise

    def _with_points(self, cells: Any, line_of: Callable[[int], int]) -> Any:
        """The cells with a decimal point in place of a decimal comma."""
        places = {mark: at for mark in ".," if (at := self._find(cells, mark)) is not None}
        if not self._decimal_mark and places:
            # 1,234 alone does not tell whether its comma marks decimals or thousands.
            proof = r"(^|[^0-9])(0|[0-9]{4,})?,|,([0-9]{0,2}|[0-9]{4,})$|,.*[eE]"
            commas, points = (self._compute.match_substring(cells, m).true_count for m in ",.")
            is_comma = commas > points and self._find(cells, proof, is_pattern=True) is not None
            self._decimal_mark = "," if is_comma else "."
        for mark, place in places.items():
            if mark != self._decimal_mark:
                raise InputError(
                    f"{self._path} has {cells[place].as_py()[:40]!r} in {self._at} "
                    f"{line_of(place)}, where '{mark}' may mark decimals or thousands. Save the "
                    "numbers with a decimal point, and with no thousands separator."
                )
        return self._compute.replace_substring(cells, ",", ".") if "," in places else cells

    def _integer(self, text: str, line: int) -> int:
        if not _NUMBER.fullmatch(text) or re.fullmatch(r"-?[1-9][0-9]{0,2}[.,]000", text):
            self._refuse(text, line, "an integer")  # 1,000 may be one or a thousand
        value = decimal.Decimal(text.replace(",", "."))
        if not value.is_finite() or value != value.to_integral_value() or value.adjusted() > 18:
            self._refuse(text, line, "a 64-bit integer")
        lacks_digits = int(value.as_tuple().exponent) > 0  # as in a spreadsheet's 1.23457E+11
        if not _INTEGER.fullmatch(text) and (lacks_digits or abs(value) >= _MAX_EXACT):
            raise InputError(
                f"{self._path} has {text!r} in {self._at} {line}, an id that may have been "
                "rounded. Save the ids as integers, as with numpy.savetxt(path, ids, fmt='%d')."
            )
        if not -(2**63) <= value < 2**63:
            self._refuse(text, line, "a 64-bit integer")
        return int(value)

    def _find(self, cells: Any, text: str, is_pattern: bool = False) -> int | None:
        """The place of the first cell that contains `text`."""
        match = self._compute.match_substring_regex if is_pattern else self._compute.match_substring
        is_found = np.asarray(match(cells, text))
        return int(is_found.argmax()) if is_found.any() else None

    def _refuse(self, text: str, line: int, wanted: str) -> NoReturn:
        found = repr(text[:40]) if text else "an empty value"
        raise InputError(
            f"{self._path} has {found} in {self._at} {line}, where {wanted} is needed. "
            f"Remove or repair that {self._at}."
        )
