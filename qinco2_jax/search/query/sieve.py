"""A first look at 64 rows at once, on processors that can shuffle the bytes of 512-bit registers.

A row has eight codes, and then a byte or two that name its scale and its norm. With each table
rounded down to bytes, two instructions look up one column of all 64 rows. That gives a cost which
is never too high, so the sieve drops only rows that the exact sum would, and changes no result.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from qinco2_jax.search.native.compiled import has_feature, leaf
from qinco2_jax.search.native.intrinsics import intrinsic
from qinco2_jax.search.store.lists import HEAD_CODES

IS_AVAILABLE = has_feature("avx512vbmi")
ROWS = 64
OVERREAD_ROWS = 2 * ROWS  # after the last row that is asked about, up to so many more are loaded

# The rows of a sieve's bytes: a table for each code, the scales, the norms, and two shuffles.
_SCALES, _NORMS, _SHUFFLES = HEAD_CODES, HEAD_CODES + 1, HEAD_CODES + 2
SHAPE = (_SHUFFLES + 1, 256)
# Its numbers: for the codes' sum, the scale and the norm, what byte 0 means and what each 1 adds.
NUM_NUMBERS = 6

_ROUNDING = np.float32(1e-5)  # a share that covers float32's own errors

_BYTES, _WORDS = ir.VectorType(ir.IntType(8), ROWS), ir.VectorType(ir.IntType(64), 8)
_SUMS, _FLOATS = ir.VectorType(ir.IntType(16), ROWS), ir.VectorType(ir.FloatType(), ROWS)


@leaf()
def set_layout(levels: Any, width: int, bytes_: Any, numbers: Any) -> None:
    """Fills in what all queries share, for rows of `width` bytes."""
    numbers[2], numbers[3] = _round_down(levels[:1], 256, bytes_[_SCALES:])
    numbers[4], numbers[5] = _round_down(levels[1:2], 256, bytes_[_NORMS:])
    for column in range(8):
        for row in range(8):
            other = width - 1 if column else HEAD_CODES  # the norm's column, or the scale's
            bytes_[_SHUFFLES, 8 * column + row] = row * width + column
            bytes_[_SHUFFLES, ROWS + 8 * column + row] = row * width + other


@leaf()
def set_query(table: Any, size: int, bytes_: Any, numbers: Any) -> None:
    """Fills in one query's table, which has `size` values for each code."""
    numbers[0], numbers[1] = _round_down(table[:HEAD_CODES], size, bytes_)


@leaf(fastmath={"nnan", "nsz", "reassoc"})
def _round_down(values: Any, size: int, bytes_: Any) -> tuple[Any, Any]:
    """Writes each row as whole steps above its least value. Returns their sum, and the step."""
    total = step = largest = np.float32(0)
    for row in values:
        low, high = _extremes(row, size)
        step = max(step, (high - low) / np.float32(255))
        largest = max(largest, abs(low), abs(high))
    inverse = np.float32(1) / step if step > 1e-30 else np.float32(0)
    for number, row in enumerate(values):
        low, target = _extremes(row, size)[0], bytes_[number]
        total += low - _ROUNDING * largest
        for code in range(size):
            target[code] = np.int32((row[code] - low) * inverse)
    return total, step


@leaf(fastmath={"nnan", "nsz", "reassoc"})
def _extremes(row: Any, size: int) -> tuple[Any, Any]:
    low = high = row[0]
    for code in range(size):
        low = row[code] if row[code] < low else low
        high = row[code] if row[code] > high else high
    return low, high


@intrinsic
def may_win(
    _: Any, address: Any, width: Any, bytes_: Any, numbers: Any, base: Any, bound: Any
) -> Any:
    """A bit for each of the 64 rows at an address: whether its cost may be below `bound`.

    The cost is (the sum of its codes' values + base) * scale + norm. `bytes_` and `numbers` are the
    addresses of a sieve's two arrays.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _Writer(builder).sieve(*arguments) if IS_AVAILABLE else ir.IntType(64)(-1)

    return types.uint64(*[types.int64] * 4, types.float32, types.float32), generate


class _Writer:
    """Writes the sieve in LLVM's instructions."""

    def __init__(self, builder: Any) -> None:
        self._b = builder

    def sieve(
        self, address: Any, width: Any, bytes_: Any, numbers: Any, base: Any, bound: Any
    ) -> Any:
        b = self._b
        # Eight rows fit in two registers. A shuffle makes a word of each of their columns.
        starts = [b.add(address, b.mul(width, width.type(8 * group))) for group in range(8)]
        groups = [(self._load(start, 0), self._load(start, ROWS)) for start in starts]
        orders = (self._load(bytes_, 256 * _SHUFFLES + offset) for offset in (0, ROWS))
        codes, others = (self._columns([self._pick(*g, o) for g in groups]) for o in orders)
        sums = _SUMS(None)
        for number, column in enumerate(codes):
            sums = b.add(sums, self._look_up(bytes_, number, column))
        lowest, step, least_scale, scale_step, least_norm, norm_step = (
            self._spread(self._load(numbers, 4 * n, ir.FloatType())) for n in range(NUM_NUMBERS)
        )
        totals = self._value(sums, step, b.fadd(lowest, self._spread(base)))
        scales = self._value(self._look_up(bytes_, _SCALES, others[0]), scale_step, least_scale)
        norms = self._value(self._look_up(bytes_, _NORMS, others[1]), norm_step, least_norm)
        # No scale is negative. Times a negative total, the lower bound needs it rounded up.
        higher = b.fadd(b.fmul(scales, _FLOATS(float(1 + 4 * _ROUNDING))), scale_step)
        scales = b.select(b.fcmp_ordered("<", totals, _FLOATS(None)), higher, scales)
        costs = b.fadd(b.fmul(totals, scales), norms)
        return b.bitcast(b.fcmp_unordered("<=", costs, self._spread(bound)), ir.IntType(ROWS))

    def _load(self, address: Any, offset: int, kind: Any = _BYTES) -> Any:
        place = self._b.inttoptr(self._b.add(address, address.type(offset)), kind.as_pointer())
        return self._b.load(place, align=1, typ=kind)

    def _pick(self, low: Any, high: Any, places: Any) -> Any:
        """Of the 128 bytes of two registers, those that the low 7 bits of `places` name."""
        kind, name = ir.FunctionType(_BYTES, [_BYTES] * 3), "llvm.x86.avx512.vpermi2var.qi.512"
        function = cgutils.get_or_insert_function(self._b.module, kind, name)
        return self._b.call(function, [low, places, high])

    def _columns(self, groups: list[Any]) -> list[Any]:
        """Transposes 8 x 8 words, by swapping ever larger blocks."""
        words = [self._b.bitcast(group, _WORDS) for group in groups]
        for size in (1, 2, 4):
            for first in (n for n in range(8) if not n & size):
                pair = words[first], words[first + size]
                low = [8 + n - size if n & size else n for n in range(8)]
                words[first] = self._shuffled(*pair, low)
                words[first + size] = self._shuffled(*pair, [n + size for n in low])
        return [self._b.bitcast(word, _BYTES) for word in words]

    def _look_up(self, bytes_: Any, table: int, codes: Any) -> Any:
        parts = [self._load(bytes_, 256 * table + start) for start in range(0, 256, ROWS)]
        low, high = (self._pick(parts[n], parts[n + 1], codes) for n in (0, 2))
        is_high = self._b.icmp_signed("<", codes, _BYTES(None))
        return self._b.zext(self._b.select(is_high, high, low), _SUMS)

    def _value(self, steps: Any, step: Any, least: Any) -> Any:
        return self._b.fadd(self._b.fmul(self._b.uitofp(steps, _FLOATS), step), least)

    def _spread(self, number: Any) -> Any:
        one = self._b.insert_element(_FLOATS(None), number, cgutils.int32_t(0))
        return self._shuffled(one, one, [0] * ROWS)

    def _shuffled(self, first: Any, second: Any, places: list[int]) -> Any:
        order = ir.VectorType(cgutils.int32_t, len(places))(places)
        return self._b.shuffle_vector(first, second, order)
