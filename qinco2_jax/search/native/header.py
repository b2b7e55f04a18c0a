"""Reads `search.h`, so that Python has no copy of its declarations that could fall out of step."""

import ctypes
import re
import types
from typing import Any

from qinco2_jax.search.native import compiler

_TEXT = re.sub(r"/\*.*?\*/", "", (compiler.FOLDER / "search.h").read_text(), flags=re.S)
_TYPES: dict[str, Any] = {
    "void": None,
    "bool": ctypes.c_bool,
    "int64_t": ctypes.c_int64,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
}


def _constants() -> dict[str, int]:
    values = {}
    for body in re.findall(r"enum \w* ?\{(.*?)\}", _TEXT, re.S):
        for place, (name, value) in enumerate(re.findall(r"(\w+)(?: = (-?\w+))?", body)):
            values[name] = int(value, 0) if value else place
    return values


def _declared(text: str) -> list[tuple[str, Any]]:
    """The names and the types in a declaration such as `const float *a, *b`."""
    kind, names = text.replace("const ", "").split(None, 1)
    pointer = ctypes.c_char_p if kind == "char" else ctypes.c_void_p
    return [
        (name, pointer if star else _TYPES[kind]) for star, name in re.findall(r"(\*?)(\w+)", names)
    ]


def _structs() -> dict[str, Any]:
    structs = {}
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", _TEXT, re.S):
        fields = [field for line in body.split(";")[:-1] for field in _declared(line)]
        # Without slots, ctypes would take a misspelt field for a new attribute.
        members = {"_fields_": fields, "__slots__": ("kept",)}
        structs[name] = _TYPES[name] = type(name, (ctypes.Structure,), members)
    return structs


C = types.SimpleNamespace(**_constants(), **_structs())  # the header's constants and structs


def declare(library: ctypes.CDLL) -> ctypes.CDLL:
    """Gives the library's functions their types."""
    for head, parameters in re.findall(r"^EXPORT (.*?)\((.*?)\);", _TEXT, re.S | re.M):
        ((name, result),) = _declared(head)
        arguments = [_declared(each)[0][1] for each in parameters.split(",") if each != "void"]
        getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
    return library
