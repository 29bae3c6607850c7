"""Autograd for a computation that has both a compiled and a plain torch form."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .devices import to_numpy
from .paths import has_tangent, on_host, use_kernels


class TwoPaths(Protocol):
    def in_torch(self, *inputs: Tensor) -> Tensor: ...

    def forward(self, *inputs: np.ndarray) -> np.ndarray: ...

    def backward(self, upstream: np.ndarray, *inputs: np.ndarray) -> Sequence[np.ndarray]: ...


def evaluate_fused(paths: TwoPaths, *inputs: Tensor) -> Tensor:
    """The kernels serve values and first gradients on the CPU; torch serves everything else."""
    if use_kernels(*inputs) and not has_tangent(*inputs):
        return _Kernels.apply(paths, *inputs)
    return paths.in_torch(*inputs)


class _Kernels(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        paths, *inputs = arguments
        return torch.from_numpy(paths.forward(*map(to_numpy, inputs))).to(inputs[0].dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.paths = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled() or not on_host(upstream):
            return None, *torch.func.vjp(ctx.paths.in_torch, *inputs)[1](upstream)
        arrays = map(to_numpy, (upstream.double(), *inputs))
        return None, *(torch.from_numpy(x).to(upstream.dtype) for x in ctx.paths.backward(*arrays))
