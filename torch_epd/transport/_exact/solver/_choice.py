"""Choose an exact method for two measures, and a unit of length in which it is accurate.

Costs are (length / unit)^p, and span hundreds of orders of magnitude at large p or with a huge
bar. So the unit is a length that some mass must travel, and the costs to the diagonal are
capped. Capping only lowers costs: a plan that uses no capped one is optimal without the cap.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._kernels.cost import Cost
from ._problem import NO_MOVES, ROUNDING, Measure, Plan, Problem, heights_of
from .methods import augmenting_paths, dynamic_programme, merged_repeats, rising_level, whole_masses

SIMPLEX_CAP = 1e6  # The search for pairs subtracts potentials as large as the largest cost.
MATCHING_CAP = 1e100  # The compiled methods need only keep clear of overflow.
FEW_PAIRS = 250**2  # Up to here, matching is quick on any shape.
MANY_POINTS = 5_000  # Past this on both sides, matching wins only where little must move.
MOST_ORDERED = 3_000**2  # Pairs. The dynamic programme looks at all of them.
MODEST_P = 8  # Above this, only the bottleneck distance is near enough to the longest move.


class Solution(NamedTuple):
    plan: Plan
    lengths: np.ndarray
    unit: float  # The potentials are in units of unit^p.


@dataclass(frozen=True)
class Solver:
    p: float
    norm: float
    rounding: float  # The relative error that the weights may carry.
    with_potentials: bool
    stop: np.ndarray

    def solve(self, a: Measure, b: Measure) -> Solution:
        lengths = Problem(a, b, a.heights, b.heights, Cost(1.0, self.norm, 1.0), self.stop)
        if len(a) == 0 or len(b) == 0:
            unit = float(np.concatenate([a.heights, b.heights]).max(initial=0)) or 1.0
            plan = Plan.with_remainders(NO_MOVES, a.masses, b.masses)
            if self.with_potentials:
                plan = plan._replace(
                    potentials=((a.heights / unit) ** self.p, (b.heights / unit) ** self.p)
                )
        elif np.array_equal(a.points, b.points) and np.array_equal(a.masses, b.masses):
            plan, unit = Plan(a.order, a.order, a.masses[a.order]), 1.0
        elif self._is_matching(a, b) and self._is_repetitive(a, b):
            (merged_a, a_members), (merged_b, b_members) = (
                merged_repeats.merge(x, self.norm) for x in (a, b)
            )
            plan, _, unit = self.solve(merged_a, merged_b)
            plan = merged_repeats.unmerge(plan, (a_members, b_members), float(a.masses[0]))
        elif self.p == math.inf:
            plan, unit = self._bottleneck(lengths, self.rounding), 1.0
        else:
            plan, unit = self._finite(lengths)
        return Solution(plan, lengths.costs_of(plan.sources, plan.targets), unit)

    def entry_costs(
        self, other: Measure, potentials: np.ndarray, unit: float, points: np.ndarray
    ) -> np.ndarray:
        """The potentials of points that have no mass yet."""
        bounds = self._diagonal_costs(heights_of(points, self.norm), unit, MATCHING_CAP)
        cost = Cost(self.p, self.norm, 1 / unit)
        return other.cheapest(points, bounds, potentials, cost, 1, self.stop)[1][:, 0]

    def _is_matching(self, a: Measure, b: Measure) -> bool:
        equal = a.common_mass is not None and a.common_mass == b.common_mass
        return equal and not self.with_potentials

    def _is_ordered(self, a: Measure, b: Measure) -> bool:
        return self._is_matching(a, b) and bool(a.constant_axes & b.constant_axes)

    def _is_repetitive(self, a: Measure, b: Measure) -> bool:
        return len(a) * len(b) > FEW_PAIRS and any(map(merged_repeats.is_repetitive, (a, b)))

    def _bottleneck(self, lengths: Problem, rounding: float) -> Plan:
        if self._is_ordered(lengths.a, lengths.b):
            return dynamic_programme.solve(lengths, is_bottleneck=True)
        equal = self._is_matching(lengths.a, lengths.b)
        return rising_level.solve(lengths, 0.0 if equal else rounding)

    def _finite(self, lengths: Problem) -> tuple[Plan, float]:
        unit = rising_level.lowest_level(lengths) if self.p <= MODEST_P else 0.0
        if unit > 0 and (plan := self._attempt(lengths, unit)):
            return plan, unit
        if unit == 0 and self.p <= MODEST_P:
            # Only the masses differ, as between histograms. A guess serves if some move is as long.
            unit = float(np.median(lengths.a.heights)) / 10
            plan = self._attempt(lengths, unit)
            if (
                plan
                and (lengths.costs_of(plan.sources, plan.targets).max(initial=0) / unit) ** self.p
                > 1e-3
            ):
                return plan, unit
        shortest = self._bottleneck(lengths, ROUNDING)
        unit = float(lengths.costs_of(shortest.sources, shortest.targets).max(initial=0))
        if unit == 0:
            return shortest, 1.0
        while (plan := self._attempt(lengths, unit)) is None:
            if self.stop[0]:
                return NO_MOVES, unit
            unit *= SIMPLEX_CAP ** (0.5 / self.p)
        return plan, unit

    def _attempt(self, lengths: Problem, unit: float) -> Plan | None:
        """An optimal plan, or None if the cap was too low for this unit."""
        a, b = lengths.a, lengths.b
        plan, cap = None, MATCHING_CAP
        if self._is_ordered(a, b) and len(a) * len(b) <= MOST_ORDERED:
            plan = dynamic_programme.solve(self._costs(lengths, unit, cap), is_bottleneck=False)
        elif self._is_matching(a, b):
            problem = self._costs(lengths, unit, cap)
            plan = augmenting_paths.solve(problem, _patience(problem))
        if plan is None and not self.stop[0]:
            cap = SIMPLEX_CAP
            plan = whole_masses.solve(self._costs(lengths, unit, cap))
        if plan is None:
            return None
        capped_height = unit * cap ** (1 / self.p)
        dropped = (
            a.heights[plan.sources[plan.targets < 0]],
            b.heights[plan.targets[plan.sources < 0]],
        )
        return None if any((heights > capped_height).any() for heights in dropped) else plan

    def _costs(self, lengths: Problem, unit: float, cap: float) -> Problem:
        a_costs, b_costs = (self._diagonal_costs(side.heights, unit, cap) for side in lengths[:2])
        return lengths._replace(
            a_costs=a_costs, b_costs=b_costs, cost=Cost(self.p, self.norm, 1 / unit)
        )

    def _diagonal_costs(self, heights: np.ndarray, unit: float, cap: float) -> np.ndarray:
        return (np.minimum(heights, unit * cap ** (1 / self.p)) / unit) ** self.p


def _patience(problem: Problem) -> float:
    """The row scans that matching may spend before the simplex is the better bet.

    That happens where much mass must shift, and sooner if most of it is far from the diagonal.
    """
    n, m = len(problem.a), len(problem.b)
    if n * m <= FEW_PAIRS:
        return math.inf
    is_far = 2 * np.count_nonzero(problem.a_costs > 1) > n
    return (n + m) * (1 if min(n, m) > MANY_POINTS else 3 if is_far else 20)
