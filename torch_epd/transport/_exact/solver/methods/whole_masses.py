"""Any masses at finite p.

The simplex gets whole numbers that total 2^53, which it adds without error. Where that rounding
of the masses could show in the result, the flow that it cannot affect is set aside, and the small
rest is solved again on a finer grid.
"""

import math
import warnings

import numpy as np

from ...._metric import MOST_ROUNDS
from .._problem import DIAGONAL, NO_MOVES, ROUNDING, Plan, Problem
from . import network_simplex

ACCURACY = 1e-10  # Of the total cost.


def solve(problem: Problem) -> Plan:
    settled, left = NO_MOVES, (problem.a.masses, problem.b.masses)
    for _ in range(MOST_ROUNDS):
        grid = Grid(problem, left, settled)
        flows = network_simplex.solve(problem, grid.masses, grid.tolerance)
        plan, total = grid.whole_plan(flows)
        if grid.doubt(flows) <= ACCURACY * total or total == 0 or problem.stop[0]:
            break
        settled, left = grid.set_aside(flows)
    else:
        message = "the weights span too many orders of magnitude for the distance to be exact"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return plan._replace(potentials=(flows.duals[0][:-1], flows.duals[1][:-1]))


class Grid:
    """The masses that are left, in whole grains. None rounds to zero; the diagonal has the rest."""

    def __init__(self, problem: Problem, left: network_simplex.Pair, settled: Plan) -> None:
        self.problem, self.left, self.settled = problem, left, settled
        self.grain = 2.0 ** (math.frexp(1.001 * (left[0].sum() + left[1].sum()))[1] - 53)
        a, b = (np.maximum(1, (side / self.grain).round()) for side in left)
        self.masses = np.append(a, 2.0**53 - a.sum()), np.append(b, 2.0**53 - b.sum())
        self.errors = np.abs(left[0] - a * self.grain), np.abs(left[1] - b * self.grain)

    def doubt(self, flows: Plan) -> float:
        """To first order, how far the rounding may have moved the cost.

        It is undone exactly at a point that sends all its mass to the diagonal.
        """
        between = (flows.sources < len(self.left[0])) & (flows.targets < len(self.left[1]))
        sides = zip(
            (flows.sources[between], flows.targets[between]), flows.duals, self.errors, strict=True
        )
        return sum(float(np.abs(f[ends]) @ errors[ends]) for ends, f, errors in sides)

    def whole_plan(self, flows: Plan) -> tuple[Plan, float]:
        """The settled moves and these flows, with the rounding undone, and their total cost."""
        a, b = self.problem.a, self.problem.b
        ratios = [
            np.append(x / y[:-1], np.inf) for x, y in zip(self.left, self.masses, strict=True)
        ]
        scales = np.minimum(ratios[0][flows.sources], ratios[1][flows.targets])
        plan = self._joined(flows._replace(masses=flows.masses * scales))
        # The weights' own rounding leaves dust, such as 0.1 + 0.2 − 0.3.
        ends = np.append(a.masses, np.inf)[plan.sources], np.append(b.masses, np.inf)[plan.targets]
        kept = plan.masses > ROUNDING * np.minimum(*ends)
        plan = Plan(plan.sources[kept], plan.targets[kept], plan.masses[kept])
        return plan, float(plan.masses @ self.problem.costs_of(plan.sources, plan.targets))

    def tolerance(self, flows: Plan) -> float:
        return ACCURACY * self.whole_plan(flows)[1] / (2.0**53 * self.grain) or math.inf

    def set_aside(self, flows: Plan) -> tuple[Plan, network_simplex.Pair]:
        """The moves now settled, and the masses left. No flow is further off than all masses."""
        margin = self.errors[0].sum() + self.errors[1].sum()
        grains = np.maximum(flows.masses - math.ceil(2 * margin / self.grain) - 2, 0)
        a, b = (
            left - np.bincount(ends, grains, len(left) + 1)[:-1] * self.grain
            for left, ends in zip(self.left, flows[:2], strict=True)
        )
        return self._joined(flows._replace(masses=grains * self.grain)), (a, b)

    def _joined(self, flows: Plan) -> Plan:
        sources = np.where(flows.sources == len(self.problem.a), DIAGONAL, flows.sources)
        targets = np.where(flows.targets == len(self.problem.b), DIAGONAL, flows.targets)
        real = (sources != DIAGONAL) | (targets != DIAGONAL)
        fields = zip(
            self.settled[:3], (sources[real], targets[real], flows.masses[real]), strict=True
        )
        return Plan._make([*map(np.concatenate, fields), None]).merged()
