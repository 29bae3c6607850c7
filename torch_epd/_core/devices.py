"""Which dtype a computation runs in on a device, and the way to the host."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor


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


def common_device(tensors: Sequence[Tensor], noun: str) -> torch.device:
    device = tensors[0].device
    if any(tensor.device != device for tensor in tensors):
        devices = sorted({str(tensor.device) for tensor in tensors})
        raise ValueError(f"the {noun} are on different devices: {', '.join(devices)}")
    return device


def to_numpy(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def to_host(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors as arrays. Those on a device travel as bytes, in one copy and with one wait."""
    away = [tensor.detach() for tensor in tensors if not tensor.is_cpu]
    arrived = iter(_move_together(away, torch.device("cpu")))
    return [to_numpy(tensor if tensor.is_cpu else next(arrived)) for tensor in tensors]


def to_device(device: torch.device, *arrays: np.ndarray) -> list[Tensor]:
    """The arrays as tensors, in one copy."""
    tensors = [torch.from_numpy(array) for array in arrays]
    return tensors if device.type == "cpu" else _move_together(tensors, device)


def _bytes_of(tensor: Tensor) -> Tensor:
    flat = tensor.flatten()
    # A tensor of one element or none counts as contiguous with any stride.
    return (flat if flat.stride(0) == 1 else flat.new_empty(len(flat)).copy_(flat)).view(
        torch.uint8
    )


def _move_together(tensors: list[Tensor], device: torch.device) -> list[Tensor]:
    if len(tensors) < 2:
        return [tensor.to(device) for tensor in tensors]
    # The widest first, so that each starts at a multiple of its own width.
    order = sorted(range(len(tensors)), key=lambda index: -tensors[index].element_size())
    parts = [_bytes_of(tensors[index]) for index in order]
    pieces = dict(
        zip(order, torch.cat(parts).to(device).split([len(x) for x in parts]), strict=True)
    )
    # Clones, so that a change to one in place is no change to another that autograd has saved.
    return [pieces[i].view(x.dtype).view(x.shape).clone() for i, x in enumerate(tensors)]
