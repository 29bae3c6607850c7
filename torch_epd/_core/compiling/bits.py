"""Sets of bits, and the bits of floats."""

from typing import Any

import numpy as np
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


@inner_kernel
def list_flags(flags: np.ndarray, length: int, positions: np.ndarray) -> int:
    """List where the first `length` flags are set, and count them. They come in whole 64s."""
    for i in range(length, (length + 63) // 64 * 64):
        flags[i] = False
    words = flags.view(np.uint64)
    count = np.uint64(0)
    for group in range((length + 63) // 64):
        bits = np.uint64(0)
        for word in range(8):  # The product gathers the low bits of eight bytes in the top one.
            packed = (words[8 * group + word] * np.uint64(0x0102040810204080)) >> np.uint64(56)
            bits |= packed << np.uint64(8 * word)
        while bits:
            positions[count] = np.uint64(64 * group) + lowest_bit(bits)
            count += np.uint64(1)
            bits &= bits - np.uint64(1)
    return int64(count)
