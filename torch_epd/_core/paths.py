"""How a tensor is being computed: eagerly or in a graph, by kernels or by plain torch."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.module_tracker import ModuleTracker

from .private_names import compiler_is_loaded, in_function_transform, is_exporting, is_fake

Function = TypeVar("Function", bound=Callable[..., Any])

_TRACKER = ModuleTracker()  # Never entered, so it hooks no module.


class _ThisThread(threading.local):
    in_op = False


_this_thread = _ThisThread()


def has_values(tensor: Tensor) -> bool:
    """Whether Python can read the tensor, unlike one that is traced, vmapped, fake or meta."""
    return _is_eager() and not (tensor.is_meta or is_fake(tensor))


def on_host(*tensors: Tensor | None) -> bool:
    """Whether the values can be read at no cost, and so be checked or given to a kernel."""
    is_eager = _is_eager()
    for tensor in tensors:
        if tensor is not None and not (is_eager and tensor.is_cpu and not is_fake(tensor)):
            return False
    return True


def _is_eager() -> bool:
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or in_function_transform())


def in_compiled_graph() -> bool:
    """True under `torch.compile`, whose graphs may call our ops. Exported ones are plain torch."""
    return torch.compiler.is_compiling() and not is_exporting()


def needs_grad(*tensors: Tensor | None) -> bool:
    """Whether autograd follows any of the tensors, backwards or forwards."""
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return has_tangent(*tensors)


def has_tangent(*tensors: Tensor | None) -> bool:
    # An op of ours runs below autograd, where asking for a tangent is an error.
    if torch.compiler.is_compiling() or _this_thread.in_op:
        return False
    for tensor in tensors:
        if tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None:
            return True
    return False


def define_op(
    name: str, schema: str, function: Callable[..., Any], fake: Callable[..., Any]
) -> Callable[..., Any]:
    """Make `function` one opaque, non-differentiable step of a compiled graph.

    `define` and `impl` are used because the first call of a `custom_op` imports dynamo.
    """

    def run(*arguments: Any) -> Any:
        before = _this_thread.in_op
        _this_thread.in_op = True
        try:
            return function(*arguments)
        finally:
            _this_thread.in_op = before

    qualified = f"torch_epd::{name}"
    torch.library.define(qualified, schema, tags=(torch.Tag.cudagraph_unsafe,))
    torch.library.impl(qualified, "default", run)
    torch.library.register_fake(qualified, fake)
    return getattr(torch.ops.torch_epd, name).default


def outside_graphs(function: Function) -> Function:
    """For work whose shapes depend on the data: `torch.compile` breaks its graph around it."""

    disabled: list[Callable[..., Any]] = []  # Made once, as that takes longer than a small call.

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not compiler_is_loaded():
            return function(*args, **kwargs)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return cast(Function, wrapper)


def in_backward() -> bool:
    """True while activation checkpointing repeats a forward."""
    return not torch.compiler.is_compiling() and _TRACKER.is_bw
