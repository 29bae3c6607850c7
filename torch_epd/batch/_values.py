"""Turn numbers into float tensors of one dtype, on one device."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import common_device, has_values

PLAIN_FLOATS = np.dtype(np.float64), np.dtype(np.float32)


def as_tensor(data: Any, name: str) -> Tensor:
    """A tensor of real numbers. Python floats are float64, as in NumPy, and so lose nothing."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} must hold real numbers, got dtype {data.dtype}")
        return data
    if isinstance(data, (list, tuple)) and not data:
        return torch.empty(0)
    try:
        array = np.asarray(data)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if array.flags.carray and array.dtype in PLAIN_FLOATS and min(array.strides, default=0) >= 0:
        return torch.from_numpy(array)
    dtype = np.dtype(np.float64) if array.itemsize > 8 else array.dtype.newbyteorder("=")
    if not array.flags.writeable or any(stride < 0 for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(np.require(array, dtype, ["C", "A", "E"]))


def as_floats(data: Any, name: str) -> Tensor:
    """Like `as_tensor`. Integers take the default dtype, or float64 if that would round them."""
    tensor = as_tensor(data, name)
    if tensor.is_floating_point():
        return tensor
    floats = tensor.to(torch.get_default_dtype())
    if tensor.is_cpu and has_values(tensor) and not torch.equal(floats.double(), tensor.double()):
        return tensor.double()
    return floats


def unify(
    points: Sequence[Tensor], weights: Sequence[Tensor | None]
) -> tuple[list[Tensor], list[Tensor] | None]:
    """Diagrams' points, and weights if any has them, each in one dtype and on one device."""
    filled = [part for part in points if part.shape[0]] or [points[0]]
    device = common_device(filled, "diagrams")
    dtype = _promoted(filled)
    unified = [part.to(device, dtype) for part in points]
    given = [masses for masses in weights if masses is not None]
    if not given:
        return unified, None
    dtype = _promoted(given)
    return unified, [
        torch.ones(len(part), dtype=dtype, device=device)
        if masses is None
        else masses.to(device, dtype)
        for part, masses in zip(points, weights, strict=True)
    ]


def _promoted(tensors: Sequence[Tensor]) -> torch.dtype:
    return reduce(torch.promote_types, {tensor.dtype for tensor in tensors})
