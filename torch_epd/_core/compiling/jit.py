"""The decorators of every compiled CPU kernel."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np

from ..private_names import COUNTS_REFERENCES, set_cache, wrap_compiler
from .cache import KernelCache
from .fingerprint import fingerprint
from .notice import NOTICE, subject_of
from .pipelines import InnerCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# In a kernel, `int` leaves an integer's width and sign as they are, and each kind compiles anew.
int64 = cast(Callable[[Any], int], np.int64)


def kernel(function: Function) -> Function:
    """Compile on first use. Kernels are serial and release the GIL; `run_jobs` threads them.

    One with a private name is for other kernels only.
    """
    return _compile(function, is_inner=function.__name__.startswith("_"))


def lean_kernel(function: Function) -> Function:
    """A kernel that is given all its arrays. Counting no references, it compiles far sooner."""
    return _compile(function, makes_arrays=False)


def inner_kernel(function: Function) -> Function:
    """A `lean_kernel` for other kernels only."""
    return _compile(function, is_inner=True, makes_arrays=False)


def step_kernel(function: Function) -> Function:
    """An `inner_kernel` that names one step of a hot loop. It is compiled into its caller."""
    return _compile(function, is_inner=True, makes_arrays=False, is_inlined=True)


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, which lets them be vectorised."""
    return _compile(function, is_inner=function.__name__.startswith("_"), reorders=True)


def summing_step(function: Function) -> Function:
    """A `step_kernel` whose sums may be reordered."""
    return _compile(function, is_inner=True, makes_arrays=False, is_inlined=True, reorders=True)


def _compile(
    function: Function,
    *,
    is_inner: bool = False,
    makes_arrays: bool = True,
    is_inlined: bool = False,
    reorders: bool = False,
) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    # numba names the cache's files, and the symbols in them, after the function.
    function.__qualname__ += f"_{fingerprint(Path(function.__code__.co_filename)):08x}"
    # An option that is left out would come from whichever caller was compiled first.
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "nsz", "contract"} if reorders else False,
        "forceinline": is_inlined,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": is_inner,
        COUNTS_REFERENCES: makes_arrays,
    }
    compiler = InnerCompiler if is_inner else KernelCompiler
    compiled = numba.njit(pipeline_class=compiler, **options)(function)
    if not is_inner:
        set_cache(compiled, KernelCache(function))
    wrap_compiler(compiled, NOTICE.compiling(subject_of(function.__module__)))
    return cast(Function, compiled)


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    """Run as Python, a kernel's integers would have other widths, and its result could differ."""
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but torch_epd's CPU kernels run only when compiled; unset it"
    )
