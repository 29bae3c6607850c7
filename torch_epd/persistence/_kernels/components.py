"""Union-find, and the bit tricks that the sweeps share."""

from typing import Any

import numpy as np
from numba import boolean
from numba.extending import intrinsic

from ..._core.compiling import int64, kernel, step_kernel


@kernel
def singletons(count: int) -> np.ndarray:
    parents = np.empty(count, np.uint32)
    for i in range(count):
        parents[i] = i
    return parents


@step_kernel
def find(parents: np.ndarray, start: int) -> int:
    """The root, halving the path to it."""
    node = np.uint32(start)
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return int64(node)


@intrinsic
def lowest_bit(typing_context: Any, word: Any) -> Any:
    """The position of the lowest set bit, by the processor's own instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(boolean, False))

    return word(word), generate
