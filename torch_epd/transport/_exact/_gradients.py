"""The exact distance as a tensor. Torch recomputes the plan's cost, which gives the gradient."""

import math

import torch
from torch import Tensor

from ..._core import cast, has_values, moved, needs_grad
from ...batch import DiagramBatch, check, faulty_diagrams, show_faults
from ...forms import broadcast_pairs, result_dtype
from .._metric import Metric
from ._padded_plans import padded_plans
from ._plan_costs import distances_along


def exact_distance(a: DiagramBatch, b: DiagramBatch, metric: Metric, progress: bool) -> Tensor:
    readable = has_values(a.points) and has_values(b.points)
    if readable and not a.points.is_cpu:
        check_both(a, b)  # The solver waits for the device in any case.
    if readable and not needs_grad(a.points, a.weights, b.points, b.weights):
        return distances_of(a, b, broadcast_pairs(a, b), metric, progress)
    if readable and a.points.is_cpu and a.weights is None and b.weights is None:
        from ._small_gradients import small_distance

        if (distances := small_distance(a, b, metric, progress)) is not None:
            return distances
    with_slopes = metric.p < math.inf and needs_grad(a.weights, b.weights)
    sources, targets, masses, *slopes = padded_plans(a, b, metric, with_slopes, progress)
    if readable and sources.is_cpu:  # There is room for the largest plan, which most are far from.
        used = int((torch.maximum(sources, targets) >= 0).any(0).sum())
        sources, targets, masses = (x[:, :used] for x in (sources, targets, masses))
    distances, unpaired = distances_along(a.points, b.points, sources, targets, masses, metric)
    if with_slopes:
        for weights, slope in zip((a.weights, b.weights), slopes, strict=True):
            if weights is not None:
                weights = torch.where(weights.isfinite(), weights, 0)
                distances = distances + (slope * (weights - weights.detach())).sum(1)
    distances = torch.where(unpaired, math.inf, distances).to(result_dtype(a, b))
    return (
        distances if readable else show_faults(distances, faulty_diagrams(a) | faulty_diagrams(b))
    )


def distances_of(
    a: DiagramBatch,
    b: DiagramBatch,
    pairs: list[tuple[int, int]],
    metric: Metric,
    progress: bool,
) -> Tensor:
    """The distances of the given pairs, with no gradient."""
    from ._host import for_solver
    from .solver import solve_distances

    distances = solve_distances(*for_solver(a, b, pairs, metric), pairs, metric, progress)
    return moved(cast(torch.from_numpy(distances), result_dtype(a, b)), a.device)


def check_both(a: DiagramBatch, b: DiagramBatch) -> tuple[DiagramBatch, DiagramBatch]:
    check(a)
    check(b)
    return a, b
