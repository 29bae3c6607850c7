"""Find the values that no diagram may hold: a NaN, or a weight that is negative or infinite."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core import WIDE_FLOATS, to_view


def faulty_slots(points: Tensor, mask: Tensor, weights: Tensor | None) -> Tensor:
    """Real points with a NaN, or with a weight that is negative or not finite."""
    faulty = torch.maximum(points[..., 0], points[..., 1]).isnan()
    if weights is not None:
        faulty = faulty | ~((weights >= 0) & (weights < math.inf))
    return faulty & mask


def find_fault(points: Tensor, mask: Tensor, weights: Tensor | None) -> tuple[int, str] | None:
    """The flat index of the first faulty slot, and what is wrong with it. Reads the device."""
    if mask.numel() == 0:
        return None
    weights = None if weights is None else weights.detach()
    if not _holds_nan(points) and (weights is None or _are_masses(weights)):
        return None
    points = points.detach()
    indices = faulty_slots(points, mask, weights).flatten().nonzero()
    if len(indices) == 0:
        return None
    index = int(indices[0])
    birth, death = points.reshape(-1, 2)[index].tolist()
    if weights is None or math.isnan(birth) or math.isnan(death):
        return index, f"the point ({birth:g}, {death:g}) holds a NaN"
    return index, f"the weight {float(weights.flatten()[index]):g} is negative or not finite"


def fault_error(diagram: int | str, row: int, cause: str) -> ValueError:
    where = f"diagram {diagram}" if isinstance(diagram, int) else diagram
    return ValueError(f"{where}, row {row}: {cause}")


def _holds_nan(points: Tensor) -> bool:
    # A maximum is the quickest pass that finds one. NumPy's wakes no threads, which would go on
    # spinning on the cores that a kernel needs next.
    if points.is_cpu and points.dtype in WIDE_FLOATS:
        return math.isnan(np.maximum.reduce(to_view(points), None))
    return math.isnan(points.detach().amax())


def _are_masses(weights: Tensor) -> bool:
    lowest, highest = torch.aminmax(weights)
    return float(lowest) >= 0 and float(highest) < math.inf
