"""What compiled CPU kernels share. Importing this imports numba."""

from .blocks import load_block
from .jit import inner_kernel, kernel, step_kernel, summing_kernel

__all__ = ["inner_kernel", "kernel", "load_block", "step_kernel", "summing_kernel"]
