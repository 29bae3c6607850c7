"""Lacombe's homogeneous entropic model (AISTATS 2023), by way of its dual.

With masses a, b, costs c, d to the diagonal, A = ⟨a, c⟩ and B = ⟨b, d⟩, the dual is to maximise

    ⟨a, f⟩ + ⟨b, g⟩ − Σ_ij a_i c_i b_j d_j / √(AB) · exp((f_i + g_j − C_ij) / ε)

over f ≤ c and g ≤ d. Its reference measure is the paper's divided by ε, which makes the result
scale with the units. The constant (A + B)/2 is left out, as debiasing cancels it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import ground_norm, height, sum_over_points
from .._metric import Metric

LOG_ZERO = -1e30  # Finite, so that an empty side gives no inf − inf.
FLOOR = -80.0  # exp is slow where it underflows, and nothing this small counts.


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
