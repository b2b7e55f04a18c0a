"""Counts what a compiled program does, from the text of its optimised HLO.

A loop's body counts once for each of its rounds, and a condition counts its dearest branch. The
traffic is that of the instructions' operands and results, but for those that a TPU keeps on the
chip. It knows nothing of caches, and is good to a factor of two.
"""

import collections
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?(%[\w.-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%[\w.-]+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+)\w*)\[([\d,]*)\](\{[^}]*\})?")
_NAME = re.compile(r"%[\w.-]+")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE_CALLS = ("AllocateBuffer", "ConcatBitcast", "AssumeGatherIndicesInBound")
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}


class Shape(NamedTuple):
    """One array of an instruction's result."""

    type: str
    sizes: tuple[int, ...]
    bytes: int
    is_on_chip: bool


class Instruction(NamedTuple):
    """One line of a computation."""

    name: str
    shapes: list[Shape]
    opcode: str
    operands: list[str]
    text: str  # from the operands on

    def called(self, *attributes: str) -> list[str]:
        """The computations that these attributes name."""
        found = re.findall(rf"\b(?:{'|'.join(attributes)})=(\{{[^}}]*\}}|%[\w.-]+)", self.text)
        return _NAME.findall(" ".join(found))


Computation = dict[str, Instruction]


@dataclasses.dataclass
class Counts:
    """What one run of a program does.

    Attributes:
        traffic: Bytes to and from the device's memory.
        cycles: The compiler's own estimate. Only a TPU's gives one, and not for sorts and gathers.
        gathers: Gathers in the program's text.
        scatters: And scatters.
        sorted_values: How many values all sorts take in, where an index counts as one.
        sort_widths: The lengths of the rows that are sorted.
        products: Operations of the matrix products, for each precision.
    """

    traffic: float = 0
    cycles: float = 0
    gathers: int = 0
    scatters: int = 0
    sorted_values: float = 0
    sort_widths: set[int] = dataclasses.field(default_factory=set)
    products: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)


class Program:
    """A parsed module."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, Computation] = {}
        for line in text.splitlines():
            if header := _COMPUTATION.match(line):
                current = self._computations[header[2]] = {}
                if header[1]:
                    self._entry = header[2]
            elif found := _INSTRUCTION.match(line):
                name, result, opcode, operands, rest = found.groups("")
                names, text = _NAME.findall(operands), operands + rest
                current[name] = Instruction(name, _shapes(result), opcode, names, text)

    def counts(self) -> Counts:
        """Of the whole program."""
        counts = Counts()
        for computation, instruction, times, is_fused in self._walk(self._entry, 1, False):
            if not is_fused:
                counts.traffic += times * self._traffic(computation, instruction)
                cycles = re.search(r'"estimated_cycles":"(\d+)"', instruction.text)
                counts.cycles += times * int(cycles[1]) if cycles else 0
            counts.gathers += instruction.opcode == "gather"
            counts.scatters += instruction.opcode == "scatter"
            if instruction.opcode == "sort":
                axis = _numbers("dimensions", instruction.text)[0]
                counts.sort_widths.add(instruction.shapes[0].sizes[axis])
                counts.sorted_values += times * sum(math.prod(s.sizes) for s in instruction.shapes)
            if product := _product(computation, instruction):
                counts.products[product[0]] += times * product[1]
        return counts

    def _walk(
        self, name: str, times: int, is_fused: bool
    ) -> Iterator[tuple[Computation, Instruction, int, bool]]:
        """Every instruction that does work, how often it runs, and whether it is in a fusion."""
        computation = self._computations[name]
        for instruction in computation.values():
            if instruction.opcode == "while":
                rounds = times * self._rounds(instruction)
                yield from self._walk(instruction.called("body")[0], rounds, is_fused)
            elif instruction.opcode == "conditional":
                names = instruction.called(r"branch_computations", r"\w+_computation")
                branches = [list(self._walk(branch, times, is_fused)) for branch in names]
                yield from max(branches, key=len)
            elif instruction.opcode == "call":
                yield from self._walk(instruction.called("to_apply")[0], times, is_fused)
            else:
                yield computation, instruction, times, is_fused
                for inner in instruction.called("calls"):
                    yield from self._walk(inner, times, True)

    def _rounds(self, loop: Instruction) -> int:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.text):
            return int(known[1])
        # JAX's loops count from 0, and their condition holds nothing but the limit.
        condition = self._computations[loop.called("condition")[0]].values()
        limits = [re.match(r"\d+", i.text) for i in condition if i.opcode == "constant"]
        if len(limits) != 1 or limits[0] is None:
            raise ValueError(f"The loop {loop.name} has no fixed number of rounds.")
        return int(limits[0][0])

    def _traffic(self, computation: Computation, instruction: Instruction) -> int:
        opcode, shapes = instruction.opcode, instruction.shapes
        is_free = opcode in _FREE or any(name in instruction.text for name in _FREE_CALLS)
        if is_free or opcode.endswith("-done"):
            return 0
        operands = [computation[name].shapes for name in instruction.operands]
        if opcode in ("copy-start", "slice-start"):  # the result also names the source
            moved = shapes[0 if opcode == "copy-start" else 1]
            return moved.bytes * sum(not shape.is_on_chip for shape in (moved, operands[0][0]))
        # An instruction by itself is taken as a fusion of one.
        inner, parameters = [instruction], instruction.operands
        if opcode == "fusion":
            computation = self._computations[instruction.called("calls")[0]]
            inner = list(computation.values())
            ordered = sorted(
                (int(re.findall(r"\d+", i.text)[0]), i.name)
                for i in inner
                if i.opcode == "parameter"
            )
            parameters = [name for _, name in ordered]
        reads = sum(
            min(_outside(whole), self._read(name, inner))
            for name, whole in zip(parameters, operands, strict=True)
        )
        writes = _outside(shapes)
        for update in inner:  # it writes only its part, in place
            if update.opcode == "dynamic-update-slice" and writes >= update.shapes[0].bytes:
                writes -= update.shapes[0].bytes - computation[update.operands[1]].shapes[0].bytes
        return int(reads + writes)

    def _read(self, name: str, instructions: list[Instruction]) -> float:
        """How many bytes of an operand are read, or infinity for all of them."""
        total = 0.0
        for user in (i for i in instructions if name in i.operands):
            if user.opcode == "bitcast":
                total += self._read(user.name, instructions) or math.inf
            elif user.opcode == "fusion":
                inner = list(self._computations[user.called("calls")[0]].values())
                place = str(user.operands.index(name))
                own = next(
                    i for i in inner if i.opcode == "parameter" and re.match(rf"{place}\b", i.text)
                )
                total += self._read(own.name, inner)
            elif user.operands[0] == name and user.opcode in _PARTIAL_READS:
                total += user.shapes[0].bytes
            elif user.operands[0] != name or user.opcode != "dynamic-update-slice":
                return math.inf
        return total


def _shapes(text: str) -> list[Shape]:
    shapes = []
    for kind, bits, sizes, layout in _ARRAY.findall(text):
        numbers = tuple(map(int, re.findall(r"\d+", sizes)))
        size = math.prod(numbers) * int(bits or 8) // 8
        shapes.append(Shape(kind, numbers, size, "S(" in layout))
    return shapes


def _outside(shapes: list[Shape]) -> int:
    return sum(shape.bytes for shape in shapes if not shape.is_on_chip)


def _numbers(attribute: str, text: str) -> list[int]:
    found = re.search(rf'\b{attribute}"?[=:][{{\[]([^}}\]]*)', text)
    return [int(number) for number in re.findall(r"\d+", found[1] if found else "")]


def _product(computation: Computation, instruction: Instruction) -> tuple[str, int] | None:
    """The precision and the operations of a matrix product. A TPU's are called convolutions."""
    text = instruction.text
    if instruction.opcode not in ("dot", "convolution") and "__cublas" not in text:
        return None
    left, right = (computation[name].shapes[0] for name in instruction.operands[:2])
    if labels := re.search(r"dim_labels=(\w+)_", text):
        axes = [labels[1].index("f")]
    else:
        axes = _numbers("lhs_contracting_dim(?:ension)?s", text)
    operations = 2 * math.prod(instruction.shapes[0].sizes) * math.prod(left.sizes[a] for a in axes)
    if re.search("highest", text, re.I):
        return "float32", operations
    # Otherwise a TPU rounds float32 to bfloat16, and a GPU rounds it to TF32.
    is_short = labels or left.type == right.type == "bf16"
    return "bfloat16" if is_short else "TF32", operations
