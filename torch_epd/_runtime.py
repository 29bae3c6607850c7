"""How a tensor is being computed: on which path, in which dtype and in how much memory."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

CPU_CHUNK = 1 << 18  # Elements in a temporary: small enough to stay in cache.
ACCELERATOR_CHUNK = 1 << 25  # Large enough to hide kernel launches.


def has_values(tensor: Tensor) -> bool:
    """Whether Python can read the tensor, unlike one that is traced, vmapped, fake or meta."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or tensor.is_meta
        or isinstance(tensor, torch._subclasses.FakeTensor)
        or torch._C._are_functorch_transforms_active()
    )


def on_host(*tensors: Tensor | None) -> bool:
    """Whether the values can be read at no cost, and so be checked or given to a kernel."""
    return all(t is None or (t.device.type == "cpu" and has_values(t)) for t in tensors)


def use_kernels(*tensors: Tensor | None) -> bool:
    """The one switch between the compiled CPU path and the plain torch path."""
    return on_host(*tensors)


def in_compiled_graph() -> bool:
    """True under `torch.compile`, whose graphs may call our ops. Exported ones are plain torch."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def needs_grad(*tensors: Tensor | None) -> bool:
    """Whether autograd follows any of the tensors, backwards or forwards."""
    backwards = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    return backwards or has_tangent(*tensors)


def has_tangent(*tensors: Tensor | None) -> bool:
    if torch.compiler.is_compiling():
        return False
    return any(t is not None and forward_ad.unpack_dual(t).tangent is not None for t in tensors)


def working_dtype(*tensors: Tensor | None) -> torch.dtype:
    """The promoted dtype of the tensors, float32 at the least."""
    dtype = torch.float32
    for tensor in tensors:
        if tensor is not None:
            dtype = torch.promote_types(dtype, tensor.dtype)
    return dtype


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, around a matrix product."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def spans(length: int, width: int, device: torch.device) -> list[slice]:
    """Cut an axis so that a temporary with `width` elements per index has a bounded size.

    A traced graph gets one span: the compiler fuses it, and it serves every length.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return [slice(None)]
    budget = CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK
    step = max(1, budget // max(1, width))
    return [slice(start, start + step) for start in range(0, max(1, length), step)]


def sum_over_points(
    term: Callable[..., Tensor],
    points: Tensor,
    masses: Tensor,
    *others: Tensor,
    width: int,
    per_diagram: bool = False,
) -> Tensor:
    """`term(points, masses, *others)` in bounded memory, backward included.

    `term` maps (B, N, C) and (B, N) to (B, ...), is additive over N, and makes temporaries of
    `width` elements a point. `others` are shared by all diagrams, or `per_diagram` have a batch
    axis. Chunks are recomputed in backward rather than kept.
    """
    (count, length), device = masses.shape, masses.device
    rows, columns = spans(count, length * width, device), spans(length, width, device)
    if len(rows) == len(columns) == 1:
        return term(points, masses, *others)
    if needs_grad(points, masses, *others) and has_values(points):
        term = partial(checkpoint, term, use_reentrant=False, preserve_rng_state=False)

    def total(block: Tensor, block_masses: Tensor, *rest: Tensor) -> Tensor:
        step = columns[0].stop
        pieces = zip(block.split(step, 1), block_masses.split(step, 1), strict=True)
        return reduce(torch.add, (term(*piece, *rest) for piece in pieces))

    # One split has one backward; slicing would fill a full-size gradient for every chunk.
    batched, shared = ((points, masses, *others), ()) if per_diagram else ((points, masses), others)
    blocks = zip(*(tensor.split(rows[0].stop) for tensor in batched), strict=True)
    return torch.cat([total(*block, *shared) for block in blocks])


def define_op(
    name: str, schema: str, function: Callable[..., Any], fake: Callable[..., Any]
) -> Callable[..., Any]:
    """Make `function` one opaque, non-differentiable step of a compiled graph.

    `define` and `impl` are used because the first call of a `custom_op` imports dynamo.
    """
    qualified = f"torch_epd::{name}"
    torch.library.define(qualified, schema, tags=(torch.Tag.cudagraph_unsafe,))
    torch.library.impl(qualified, "default", function)
    torch.library.register_fake(qualified, fake)
    return getattr(torch.ops.torch_epd, name).default
