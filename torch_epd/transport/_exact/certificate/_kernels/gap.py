"""The width of an interval that holds both a plan's cost and the optimum.

Below it lies the dual value Σ a·f + Σ b·g, once the potentials are feasible. That sum may cancel
to nothing, so we take its distance from the plan's cost instead: each move's mass times
C − f − g, and each point's unmoved mass times its potential. Above it lies the plan's cost, once
the diagonal has made up for any mass that a point sent too much or too little.

Every term is added by its size, so no error can hide another.
"""

from typing import NamedTuple

import numpy as np

from torch_epd._core.compiling import inner_kernel, kernel, step_kernel

from .costs import (
    EPSILON,
    UNDERFLOW,
    DualMeasure,
    Ground,
    diagonal_cost,
    rounding_of_costs,
    true_cost,
)
from .feasibility import Allowance, infeasibility

LARGEST_POTENTIAL = 1e200  # Keeps sums finite, and under any cost that overflowed.
MARGIN_SHARE = 1e-10  # Of the cost: given up, so that pairs which are merely tight are skipped.


class PlanEntries(NamedTuple):
    """Index −1 is the diagonal. A pair may be listed more than once."""

    sources: np.ndarray
    targets: np.ndarray
    masses: np.ndarray


@step_kernel
def _take(unmoved: np.ndarray, i: int, mass: float) -> None:
    """Subtract from a mass that is held in two parts, with no rounding."""
    before = unmoved[i, 0]
    after = before - mass
    taken = before - after
    unmoved[i, 0] = after
    unmoved[i, 1] += (before - (after + taken)) + (taken - mass)


@inner_kernel
def _price(
    a: DualMeasure,
    b: DualMeasure,
    moves: PlanEntries,
    ground: Ground,
    a_unmoved: np.ndarray,
    b_unmoved: np.ndarray,
) -> tuple[float, float]:
    """The plan's cost, and how far its moves are from tight. NaN if it is no plan at all."""
    total = 0.0
    slack = 0.0
    for move in range(len(moves.masses)):
        i, j = moves.sources[move], moves.targets[move]
        mass = moves.masses[move]
        if not (-1 <= i < len(a.masses) and -1 <= j < len(b.masses) and i + j > -2 and mass >= 0):
            return np.nan, np.nan
        leading = trailing = 0.0
        if i >= 0:
            _take(a_unmoved, i, mass)
            leading += a.potentials[0, i]
            trailing += a.potentials[1, i]
        if j >= 0:
            _take(b_unmoved, j, mass)
            leading += b.potentials[0, j]
            trailing += b.potentials[1, j]
        stays = False
        if i < 0:
            cost = diagonal_cost(b.points, j, ground)
        elif j < 0:
            cost = diagonal_cost(a.points, i, ground)
        else:
            birth_gap = a.points[i, 0] - b.points[j, 0]
            death_gap = a.points[i, 1] - b.points[j, 1]
            cost = true_cost(birth_gap, death_gap, ground)
            stays = birth_gap == 0 and death_gap == 0
        total += mass * cost
        rounding = EPSILON * abs(trailing) + (0.0 if stays else UNDERFLOW)
        slack += mass * (abs(cost - (leading + trailing)) + rounding)
    return total, slack


@inner_kernel
def _audit(
    side: DualMeasure, unmoved: np.ndarray, ground: Ground, factor: float
) -> tuple[float, float, float, float, float]:
    """A side's loss of dual value, mass, stray mass, worst stray share, and dearest way out."""
    loss = total = stray = worst_share = dearest = 0.0
    for i in range(len(side.masses)):
        mass = side.masses[i]
        potential = side.potentials[0, i] + side.potentials[1, i]
        if not abs(side.potentials[0, i]) + abs(side.potentials[1, i]) < LARGEST_POTENTIAL:
            return np.inf, 1.0, 0.0, 0.0, 0.0
        way_out = diagonal_cost(side.points, i, ground)
        error = abs(unmoved[i, 0] + unmoved[i, 1])
        loss += mass * max(potential - factor * way_out, 0.0)
        if error > 0:
            loss += error * abs(potential)
            stray += error
            worst_share = max(worst_share, error / mass)
        total += mass
        dearest = max(dearest, way_out)
    return loss, total, stray, worst_share, dearest


@kernel
def _all_unmoved(side: DualMeasure) -> np.ndarray:
    unmoved = np.empty((len(side.masses), 2))
    for i in range(len(side.masses)):
        unmoved[i, 0], unmoved[i, 1] = side.masses[i], 0.0
    return unmoved


@kernel
def duality_gap(
    a: DualMeasure, b: DualMeasure, moves: PlanEntries, ground: Ground, stop: np.ndarray
) -> tuple[float, float]:
    """The interval's width over the cost, and the worst share of a point's mass that strayed."""
    a_unmoved = _all_unmoved(a)
    b_unmoved = _all_unmoved(b)
    cost, gap = _price(a, b, moves, ground, a_unmoved, b_unmoved)
    rounding = rounding_of_costs(ground.p)
    a_loss, a_mass, a_stray, a_share, a_dearest = _audit(a, a_unmoved, ground, 1 + rounding)
    b_loss, b_mass, b_stray, b_share, b_dearest = _audit(b, b_unmoved, ground, 1 + rounding)
    gap += a_loss + b_loss + (rounding + MARGIN_SHARE) * cost
    if a_stray + b_stray > 0:
        gap += (a_stray + b_stray) * max(a_dearest, b_dearest)
    worst_share = max(a_share, b_share)
    if not gap < np.inf:
        return np.inf, worst_share
    allowance = Allowance(1 + rounding, MARGIN_SHARE * cost / (a_mass + b_mass))
    rows, columns = (a, b) if len(a.masses) >= len(b.masses) else (b, a)
    gap += infeasibility(rows, columns, ground, allowance, stop)
    return (gap / cost if gap != 0 else 0.0), worst_share
