"""Sets of bits, and the bits of floats."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import boolean, float64, types
from numba.extending import intrinsic

from .jit import inner_kernel, int64


@intrinsic
def lowest_bit(typing_context: Any, word: Any) -> Any:
    """The position of the lowest set bit, by the processor's own instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(boolean, False))

    return word(word), generate


@intrinsic
def bits_of(typing_context: Any, value: Any) -> Any:
    """A float64 as an int64. Those that are not negative keep their order."""
    return types.int64(float64), _reinterpret


@intrinsic
def float_of(typing_context: Any, bits: Any) -> Any:
    return float64(types.int64), _reinterpret


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _flags_as_bits(typing_context: Any, flags: Any, start: Any) -> Any:
    """64 contiguous booleans as one word, by the processor's vector instructions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.make_array(flags)(context, builder, arguments[0]).data
        bytes_ = ir.VectorType(ir.IntType(8), 64)
        address = builder.bitcast(builder.gep(first, [arguments[1]]), bytes_.as_pointer())
        are_set = builder.icmp_unsigned("!=", builder.load(address, align=1), bytes_(None))
        return builder.bitcast(are_set, ir.IntType(64))

    return types.uint64(flags, types.int64), generate


@inner_kernel
def list_flags(flags: np.ndarray, length: int, positions: np.ndarray) -> int:
    """List where the first `length` flags are set, and count them. They come in whole 64s."""
    one = np.uint64(1)
    count = np.uint64(0)
    for start in range(0, length, 64):
        bits = _flags_as_bits(flags, start)
        if length - start < 64:
            bits &= (one << np.uint64(length - start)) - one
        while bits:
            positions[count] = np.uint64(start) + lowest_bit(bits)
            count += one
            bits &= bits - one
    return int64(count)
