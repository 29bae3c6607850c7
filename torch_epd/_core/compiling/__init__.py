"""What compiled CPU kernels share. Importing this imports numba."""

from .blocks import load_block
from .jit import inner_kernel, int64, kernel, step_kernel, summing_kernel

__all__ = ["inner_kernel", "int64", "kernel", "load_block", "step_kernel", "summing_kernel"]
