"""Lacombe's homogeneous entropic model (AISTATS 2023), and Sinkhorn's iterations for its dual.

With masses a, b, costs c, d to the diagonal, A = ⟨a, c⟩ and B = ⟨b, d⟩, the dual is to maximise

    ⟨a, f⟩ + ⟨b, g⟩ − Σ_ij a_i c_i b_j d_j / √(AB) · exp((f_i + g_j − C_ij) / ε)

over f ≤ c and g ≤ d. Its reference measure is the paper's divided by ε, which makes the result
scale with the units. The constant (A + B)/2 is left out, as debiasing cancels it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import ground_norm, height, largest
from .._runtime import spans, sum_over_points
from ._metric import Metric

LOG_ZERO = -1e30  # Finite, so that an empty side gives no inf − inf.
FLOOR = -80.0  # exp is slow where it underflows, and nothing this small counts.
OVERSHOOT = 0.9
COOLING = 0.5
CHECK_EVERY = 5
ROUGH = 1e-2  # The tolerance on the way down to the final ε.
CACHED_COSTS = 1 << 25  # Elements.


class Side(NamedTuple):
    points: Tensor  # (B, N, 2), in units of the blur
    masses: Tensor  # (B, N)
    costs: Tensor  # (B, N), to the diagonal
    reference: Tensor  # (B, N), a · c / √A
    log_share: Tensor  # (B, N), log(c / √A), without gradient
    log_reference: Tensor  # (B, N), without gradient

    @staticmethod
    def of(points: Tensor, masses: Tensor, metric: Metric) -> "Side":
        costs = height(points, metric.internal_p) ** metric.p
        total = (masses * costs).sum(1, keepdim=True)
        share = costs / torch.where(total > 0, total, 1).sqrt()
        logs = (x.detach().log().clamp(min=LOG_ZERO) for x in (share, masses * share))
        return Side(points, masses, costs, masses * share, *logs)


def pair_costs(x: Tensor, y: Tensor, metric: Metric) -> Tensor:
    dx, dy = x[:, :, None, 0] - y[:, None, :, 0], x[:, :, None, 1] - y[:, None, :, 1]
    if metric.p == metric.internal_p == 2:
        return dx * dx + dy * dy
    return ground_norm(dx, dy, metric.internal_p) ** metric.p


def dual_value(x: Side, y: Side, f: Tensor, g: Tensor, metric: Metric) -> Tensor:
    """The dual at ε = 1. At optimal potentials, its gradient is that of the optimum."""
    # A potential that rests on its bound moves with it.
    f, g = torch.where(f >= x.costs, x.costs, f), torch.where(g >= y.costs, y.costs, g)

    def plan_mass(rows: Tensor, reference: Tensor, columns: Tensor) -> Tensor:
        costs = pair_costs(rows[..., :2], columns[..., :2], metric)
        # Only a point with no mass can be far above zero here, and 0 * inf would be NaN.
        odds = (rows[..., 2:] + columns[:, None, :, 2] - costs).clamp(FLOOR, -FLOOR).exp()
        return ((odds * columns[:, None, :, 3]).sum(2) * reference).sum(1)

    rows = torch.cat([x.points, f[..., None]], 2)
    columns = torch.cat([y.points, g[..., None], y.reference[..., None]], 2)
    mass = sum_over_points(
        plan_mass, rows, x.reference, columns, width=g.shape[1], per_diagram=True
    )
    return (x.masses * f).sum(1) + (y.masses * g).sum(1) - mass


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
