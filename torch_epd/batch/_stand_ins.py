"""Numbers that other tools write for an infinite death."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core import WIDE_FLOATS, on_host, to_floats, to_numpy, to_view, warn
from ._values import PLAIN_FLOATS

PRINTING_ERROR = 1e-5  # Relative, of six digits, as C++ prints by default.
# A death under this share of the largest float, or of float32's, is too small to stand for inf.
NEARLY_LARGEST = 0.99
HUGE = NEARLY_LARGEST * torch.finfo(torch.float32).max


def with_infinity(points: Tensor, infinity: float) -> Tensor:
    """The (..., 2) points with that death made inf; or −inf, if it is a float's most negative."""
    if math.isinf(infinity):
        return points
    births, deaths = points.unbind(-1)
    if _is_largest(np.array(infinity), points.dtype):
        low = abs(infinity) * (1 - PRINTING_ERROR)
        high = min(abs(infinity) * (1 + PRINTING_ERROR), torch.finfo(points.dtype).max)
        sizes = deaths * math.copysign(1, infinity)
        is_stand_in = (sizes >= low) & (sizes <= high)
        meaning = math.copysign(math.inf, infinity)
    else:
        is_stand_in = deaths == infinity
        meaning = math.inf
    return torch.stack([births, torch.where(is_stand_in, meaning, deaths)], -1)


def largest_floats_as_infinite(points: Tensor) -> Tensor:
    """For (n, 2) points on the host."""
    largest = _is_largest(to_numpy(points), torch.float64) & np.array([False, True])
    return torch.where(torch.from_numpy(largest), points * math.inf, points)


def plain_values(points: Tensor | np.ndarray) -> np.ndarray | None:
    """A view of floats on the host, if one look shows them to be finite and to hold no stand-in."""
    if isinstance(points, Tensor):
        if points.dtype not in WIDE_FLOATS or not on_host(points):
            return None
        points = to_view(points)
    elif points.dtype not in PLAIN_FLOATS:
        return None
    if points.size == 0:
        return points
    if not np.maximum.reduce(points, None) < HUGE:
        return None
    lowest = np.minimum.reduce(points, None)
    return points if lowest > -1 or (lowest > -HUGE and -1 not in points[..., 1]) else None


def warn_of_stand_ins(points: Tensor, mask: Tensor, where: str = "") -> bool:
    """Whether it warned. It does not look where that would stall a device or break a graph."""
    if points.numel() == 0 or not on_host(points, mask):
        return False
    values = to_floats(points)
    huge = min(NEARLY_LARGEST * torch.finfo(points.dtype).max, HUGE)
    if np.fmin.reduce(values, None) > -1 and np.fmax.reduce(values, None) < huge:
        return False
    births, deaths = values[..., 0], values[..., 1]
    real = to_numpy(mask)
    # Perseus numbers its steps from 0, so only its infinite bars are below the diagonal.
    unlike_perseus = (births < 0) | ((deaths < births) & (deaths != -1))
    if (largest := real & _is_largest(deaths, points.dtype)).any():
        number = f"{deaths[largest][0]:g}"
    elif (real & (deaths == -1)).any() and not (real & unlike_perseus).any():
        number = "-1"
    else:
        return False
    warn(
        f"{where}a death of {number} is taken as it is; if it stands for an infinite bar, pass "
        f"infinity={number} to as_batch or read_diagrams, and otherwise infinity=inf",
    )
    return True


def _is_largest(values: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Whether each is the largest float32, float64 or `dtype`, of either sign."""
    sizes = np.abs(values, dtype=float)
    tops = {torch.finfo(kind).max for kind in (torch.float32, torch.float64, dtype)}
    return np.any([np.abs(sizes - top) <= PRINTING_ERROR * top for top in tops], 0)
