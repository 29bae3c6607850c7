"""Sinkhorn's iterations: each side in turn takes its best potentials, given the other's."""

import torch
from torch import Tensor

from ..._core import largest, spans
from .._metric import Metric
from ._dual import FLOOR, Side, pair_costs

OVERSHOOT = 0.9
COOLING = 0.5
CHECK_EVERY = 5
ROUGH = 1e-2  # The tolerance on the way down to the final ε.
CACHED_COSTS = 1 << 25  # Elements.


class Response:
    """The best potentials of the side x, given those of y."""

    def __init__(self, x: Side, y: Side, metric: Metric) -> None:
        self.x, self.y, self.metric = x, y, metric
        count, length = x.masses.shape
        self.spans = spans(length, count * y.masses.shape[1], x.points.device)
        small = count * length * y.masses.shape[1] <= CACHED_COSTS
        self.cached = [self._costs(span) for span in self.spans] if small else None

    def _costs(self, span: slice) -> Tensor:
        return pair_costs(self.x.points[:, span], self.y.points, self.metric)

    def __call__(self, g: Tensor, epsilon: Tensor) -> Tensor:
        offers, rate = (self.y.log_reference + g / epsilon)[:, None], 1 / epsilon[..., None]
        logs = []
        for index, span in enumerate(self.spans):
            costs = self.cached[index] if self.cached else self._costs(span)
            exponents = torch.addcmul(offers, costs, rate, value=-1)
            top = exponents.amax(2, keepdim=True)
            logs.append(exponents.sub_(top).clamp_(min=FLOOR).exp_().sum(2).log_() + top[..., 0])
        f = -epsilon * (torch.cat(logs, 1) + self.x.log_share - epsilon.log())
        return torch.minimum(f, self.x.costs)


def self_potentials(x: Side, metric: Metric, tol: float, max_iter: int) -> tuple[Tensor, Tensor]:
    """The potentials of x against itself, by averaged updates, and each diagram's error."""
    respond, f = Response(x, x, metric), torch.zeros_like(x.costs)
    epsilon, error = f.new_ones(len(f), 1), f.new_full((len(f), 1), torch.inf)
    goal = max(min(tol, 1e-9), 100 * torch.finfo(f.dtype).eps)
    for _ in range(max_iter):
        best = respond(f, epsilon)
        error = _error(x, best - f, epsilon)
        if not (error > goal).any():
            break
        f = torch.where(error > goal, (f + best) / 2, f)
    return _snap(x, f, respond(f, epsilon)), error[:, 0]


def cross_potentials(
    x: Side, y: Side, metric: Metric, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """f, g and each pair's remaining error. Every pair anneals ε down to one at its own pace."""
    for_x, for_y = Response(x, y, metric), Response(y, x, metric)
    f, g = torch.zeros_like(x.costs), torch.zeros_like(y.costs)
    highest = (largest(side.costs * (side.masses > 0)) for side in (x, y))
    epsilon = torch.maximum(*highest).clamp(min=1)[:, None]
    error = torch.full_like(epsilon, torch.inf)
    for done in range(0, max_iter, CHECK_EVERY):
        new_f, new_g = f, g
        for _ in range(min(CHECK_EVERY, max_iter - done)):
            new_f = _overshoot(x, new_f, for_x(new_g, epsilon), epsilon)
            new_g = _overshoot(y, new_g, for_y(new_f, epsilon), epsilon)
        f, g = torch.where(error > tol, new_f, f), torch.where(error > tol, new_g, g)
        gaps = _error(x, for_x(g, epsilon) - f, epsilon), _error(y, for_y(f, epsilon) - g, epsilon)
        gap = torch.maximum(*gaps)
        error = torch.where(epsilon == 1, gap, torch.inf)
        if not (error > tol).any():
            break
        epsilon = torch.where(gap < ROUGH, (epsilon * COOLING).clamp(min=1), epsilon)
    f = for_x(g, torch.ones_like(epsilon))
    return f, for_y(f, torch.ones_like(epsilon)), error[:, 0]


def _overshoot(side: Side, old: Tensor, best: Tensor, epsilon: Tensor) -> Tensor:
    """Step past the best response, but never so far that the dual could fall."""
    step = (best - old) / epsilon
    beyond = torch.where(step > 0, step.abs().log1p(), step)
    return torch.minimum(best + OVERSHOOT * epsilon * beyond, side.costs)


def _error(side: Side, steps: Tensor, epsilon: Tensor) -> Tensor:
    """The largest relative error of a point's mass in the plan."""
    return largest((steps / epsilon).abs() * (side.masses > 0))[:, None]


def _snap(side: Side, f: Tensor, best: Tensor) -> Tensor:
    """Averaging only nears the bound. Points with no mass take their best response."""
    return torch.where((best >= side.costs) | (side.masses == 0), best, f)
