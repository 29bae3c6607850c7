"""The cost of given plans in plain torch, so that autograd reaches their points."""

import torch
from torch import Tensor

from ..._core import ground_norm, height, weighted_norm, widest_dtype
from .._metric import Metric


def distances_along(
    a: Tensor, b: Tensor, sources: Tensor, targets: Tensor, masses: Tensor, metric: Metric
) -> tuple[Tensor, Tensor]:
    """From padded points and (B, E) moves between their slots, with −1 for the diagonal.

    Gives the (B,) distances without the infinite bars that found no partner, and which have such.
    """
    starts = _endpoints(a, sources)
    ends = _endpoints(b, targets)
    # An infinite coordinate is the same at both ends of a move, or the move is to the diagonal.
    unpaired = (starts.isinf() != ends.isinf()).flatten(1).any(1)
    starts, ends = (torch.where(points.isinf(), 0, points) for points in (starts, ends))
    dx, dy = (starts - ends).unbind(-1)
    between = ground_norm(dx, dy, metric.internal_p)
    lengths = torch.where(
        (sources < 0) | (targets < 0), height(starts + ends, metric.internal_p), between
    )
    return weighted_norm(lengths, masses, metric.p), unpaired


def _endpoints(points: Tensor, slots: Tensor) -> Tensor:
    """The points in (B, E) slots, with (0, 0) for the diagonal."""
    padded = torch.nn.functional.pad(points.to(widest_dtype(points.device)), (0, 0, 1, 0))
    return padded.expand(slots.shape[0], -1, -1).gather(1, (slots + 1)[..., None].expand(-1, -1, 2))
