"""What compiled CPU kernels share. Importing this imports numba."""

from .bits import bits_of, float_of, list_flags, lowest_bit
from .blocks import load_block
from .exponential import decay
from .jit import inner_kernel, int64, kernel, lean_kernel, step_kernel, summing_kernel, summing_step
from .notice import NOTICE
from .sorting import SortingSpace, sort_by, sort_within, sorting_space

__all__ = [
    "NOTICE",
    "SortingSpace",
    "bits_of",
    "decay",
    "float_of",
    "inner_kernel",
    "int64",
    "kernel",
    "lean_kernel",
    "list_flags",
    "load_block",
    "lowest_bit",
    "sort_by",
    "sort_within",
    "sorting_space",
    "step_kernel",
    "summing_kernel",
    "summing_step",
]
