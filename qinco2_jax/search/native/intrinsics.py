"""Processor instructions that Numba's loops cannot write for themselves."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # callers leave out each one's first argument


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """The address as a pointer to values of the type of the array `like`."""
    result = types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64, like), generate


@intrinsic
def word(_: Any, address: Any) -> Any:
    """The eight bytes at an address, which need not be aligned."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return types.int64(types.int64), generate


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Starts to bring the memory at an address into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading_data = [cgutils.int32_t(value) for value in (0, 3, 1)]
        builder.call(function, [builder.inttoptr(arguments[0], kind.args[0]), *for_reading_data])
        return context.get_dummy_value()

    return types.void(types.int64), generate


@intrinsic
def widen(_: Any, bits: Any) -> Any:
    """The float16 with these bits, as a float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fpext(builder.bitcast(arguments[0], ir.HalfType()), ir.FloatType())

    return types.float32(types.uint16), generate
