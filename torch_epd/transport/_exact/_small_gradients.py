"""The distance between small diagrams on the CPU, with a first gradient that needs no graph.

For these, the many steps of `_plan_costs` and their backward pass cost more than the solve.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core import evaluate_fused
from ...batch import DiagramBatch
from ...forms import broadcast_pairs, result_dtype
from .._metric import Metric
from ._host import check_dropped, on_the_host
from ._plan_costs import distances_along
from .solver import DIAGONAL, NO_POINT, Matchings, proved_matchings


def small_distance(
    a: DiagramBatch, b: DiagramBatch, metric: Metric, progress: bool
) -> Tensor | None:
    """None unless the diagrams are small and every plan is proved."""
    pairs = broadcast_pairs(a, b)
    sides = on_the_host(a, b, metric)
    found = proved_matchings(*sides, pairs, metric, progress)
    if found is None:
        return None
    check_dropped(*sides, pairs, metric)
    dtype = result_dtype(a, b)
    # Copies, as the caller may change the points before backward.
    points = [side.points.to(dtype, copy=True) for side in (a, b)]
    return evaluate_fused(_Matched(found, metric), *points)


@dataclass(frozen=True)
class _Matched:
    """The distances as a function of both sides' points, while the plans stay as they are."""

    found: Matchings
    metric: Metric

    def in_torch(self, *inputs: Tensor) -> Tensor:
        a, b = inputs
        of_a, of_b = torch.from_numpy(self.found.partners).unbind(1)
        slots = torch.arange(of_a.shape[1], device=a.device)
        leaves = of_a != NO_POINT
        enters = of_b == DIAGONAL
        no_slots = torch.full_like(of_b, DIAGONAL)
        sources = torch.cat([torch.where(leaves, slots, DIAGONAL), no_slots], 1)
        targets = torch.cat([of_a.clamp(min=DIAGONAL), torch.where(enters, slots, DIAGONAL)], 1)
        masses = torch.cat([leaves, enters], 1).double()
        return distances_along(a, b, sources, targets, masses, self.metric)[0].to(a.dtype)

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        return self.found.distances.copy()

    def backward(self, upstream: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        gaps = self.found.moves[..., :2]
        lengths = self.found.moves[..., 2:]
        distances = self.found.distances[:, None, None, None]
        shares = (lengths / np.where(distances > 0, distances, 1)) ** (self.metric.p - 1)
        directions = _slopes_of_length(gaps, lengths, self.metric.internal_p)
        # A slot with no move has no gradient, even under one that is not finite.
        with np.errstate(invalid="ignore"):
            slopes = np.where(lengths > 0, directions * (shares * upstream[:, None, None, None]), 0)
        gradients = []
        for side, points in enumerate(inputs):
            own = slopes[:, side, : points.shape[1]]
            gradients.append(own if len(own) == len(points) else own.sum(0, keepdims=True))
        return gradients


def _slopes_of_length(gaps: np.ndarray, lengths: np.ndarray, norm: float) -> np.ndarray:
    """The gradient of the ground norm. Equal coordinates share that of the maximum."""
    if norm == math.inf:
        sizes = np.abs(gaps)
        return np.sign(gaps) * (1 + np.sign(sizes - sizes[..., ::-1])) / 2
    ratios = gaps / np.where(lengths > 0, lengths, 1)
    return ratios if norm == 2 else np.sign(gaps) * np.abs(ratios) ** (norm - 1)
