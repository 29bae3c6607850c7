"""Any masses at finite p.

The flow solvers get whole numbers that total about 2^61, which they add without error. Where that
rounding of the masses could show in the result, the flow that it cannot affect is set aside, and
the small rest is solved again on a finer grid.
"""

import math
import warnings

import numpy as np

from ...._metric import MOST_ROUNDS
from .._problem import ACCURACY, NO_MOVES, ROUNDING, Plan, Problem
from . import borderline_points
from .network_simplex import Pair

BITS = 62
EXACT_FLOATS = 1 << (BITS - 53)  # Multiples of this add up without rounding in float64.


def solve(problem: Problem) -> Plan:
    settled, left = NO_MOVES, (problem.a.masses, problem.b.masses)
    for _ in range(MOST_ROUNDS):
        grid = Grid(problem, left, settled)
        flows = borderline_points.solve(problem, grid.masses)
        plan, total = grid.whole_plan(flows)
        if grid.doubt(flows) <= ACCURACY * total or total == 0 or problem.stop[0]:
            break
        settled, left = grid.set_aside(flows)
    else:
        message = "the weights span too many orders of magnitude for the distance to be exact"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return plan._replace(potentials=flows.potentials)


class Grid:
    """The masses that are left, in whole grains. None rounds to zero."""

    def __init__(self, problem: Problem, left: Pair, settled: Plan) -> None:
        self.problem, self.left, self.settled = problem, left, settled
        self.grain = 2.0 ** (math.frexp(1.001 * (left[0].sum() + left[1].sum()))[1] - BITS)
        a, b = (np.maximum(1, (side / self.grain).round()) for side in left)
        self.masses = a.astype(np.int64), b.astype(np.int64)
        self.errors = np.abs(left[0] - a * self.grain), np.abs(left[1] - b * self.grain)

    def doubt(self, flows: Plan) -> float:
        """To first order, how far the rounding may have moved the cost.

        It is undone exactly at a point that sends all its mass to the diagonal.
        """
        between = (flows.sources >= 0) & (flows.targets >= 0)
        moves = flows.sources[between], flows.targets[between]
        sides = zip(moves, flows.duals, self.errors, strict=True)
        return sum(float((np.abs(f[ends]) * errors[ends]).sum()) for ends, f, errors in sides)

    def whole_plan(self, flows: Plan) -> tuple[Plan, float]:
        """The settled moves and these flows, with the rounding undone, and their total cost."""
        a, b = self.problem.a, self.problem.b
        ratios = [np.append(x / y, np.inf) for x, y in zip(self.left, self.masses, strict=True)]
        scales = np.minimum(ratios[0][flows.sources], ratios[1][flows.targets])
        plan = self._joined(flows._replace(masses=flows.masses * scales))
        # The weights' own rounding leaves dust, such as 0.1 + 0.2 − 0.3.
        ends = np.append(a.masses, np.inf)[plan.sources], np.append(b.masses, np.inf)[plan.targets]
        kept = plan.masses > ROUNDING * np.minimum(*ends)
        plan = Plan(plan.sources[kept], plan.targets[kept], plan.masses[kept])
        return plan, float((plan.masses * self.problem.costs_of(plan.sources, plan.targets)).sum())

    def set_aside(self, flows: Plan) -> tuple[Plan, Pair]:
        """The moves now settled, and the masses left. No flow is further off than all masses."""
        margin = math.ceil(2 * (self.errors[0].sum() + self.errors[1].sum()) / self.grain) + 2
        grains = np.maximum(flows.masses - margin, 0) // EXACT_FLOATS * float(EXACT_FLOATS)
        a, b = (
            left - np.bincount(ends + 1, grains, len(left) + 1)[1:] * self.grain
            for left, ends in zip(self.left, flows[:2], strict=True)
        )
        return self._joined(flows._replace(masses=grains * self.grain)), (a, b)

    def _joined(self, flows: Plan) -> Plan:
        if self.settled is NO_MOVES:
            return flows
        fields = zip(self.settled[:3], flows[:3], strict=True)
        return Plan._make([*map(np.concatenate, fields), None]).merged()
