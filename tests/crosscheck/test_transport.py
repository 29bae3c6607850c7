"""Every exact method against a min-cost flow in whole numbers: values, plans and gradients.

With CROSSCHECK=full, as in `make crosscheck`, this runs thousands of cases; otherwise a slice.
"""

import math
import os

import numpy as np
import pytest
import torch

import torch_epd as epd
from tests.crosscheck import transport_cases as cases
from tests.crosscheck import transport_oracle as oracle
from tests.transport.forcing import FORCED, force

FULL = os.environ.get("CROSSCHECK") == "full"
SEEDS = range(108 if FULL else 2)
LARGE_SEEDS = range(1000, 1003)
OTHER_METHODS = [*FORCED, "second solver"]
TOLERANCES = {torch.float64: 1e-9, torch.float32: 1e-5}
UNMOVED_SHARES = {torch.float64: 1e-11, torch.float32: 5e-7}  # At p = inf, as the manual says.
TIE = 1e-4  # Of the cost of all that differs between two plans, which light points blur.
UNRESOLVED = 1e-13  # Of the whole cost. The simplex aims for 2e-11, and may miss so small a gain.
COPIES = 5  # Enough for larger pairs of unit masses to count as small.

each_form = pytest.mark.parametrize("form", cases.FORMS)
each_twist = pytest.mark.parametrize("twist", cases.TWISTS)


@each_form
@each_twist
@pytest.mark.slow
def test_small_measures_by_every_method(form, twist):
    assert failures(form, twist, SEEDS, 24, OTHER_METHODS) == []


@each_form
@each_twist
@pytest.mark.skipif(not FULL, reason="the oracle takes seconds on each")
def test_measures_large_enough_to_choose_their_own_method(form, twist):
    assert failures(form, twist, LARGE_SEEDS, 220, []) == []


def failures(form, twist, seeds, size, other_methods):
    """Each case takes the automatic choice, and half of the other methods by turns."""
    found = []
    for seed in seeds:
        case = cases.draw(seed, form, twist, size)
        truth = Truth(case) if case.p < math.inf else BottleneckTruth(case)
        for method in ["automatic", *other_methods[seed % 2 :: 2]]:
            with pytest.MonkeyPatch.context() as monkeypatch:
                force(method, monkeypatch)
                try:
                    truth.check()
                except (AssertionError, RuntimeError, pytest.fail.Exception) as error:
                    found.append(f"seed {seed}, {method}, {case[2:]}: {error!s:.200}")
    return found


class Truth:
    def __init__(self, case):
        self.case = case
        self.tolerance = TOLERANCES[case.dtype]
        self.points = case.a.points, case.b.points
        # A point on the diagonal carries no mass.
        self.masses = [
            [mass * bool(x != y) for mass, (x, y) in zip(cases.masses_of(z), z.points, strict=True)]
            for z in case[:2]
        ]
        self.lengths = oracle.lengths_between(*self.points, case.norm)
        self.solve()

    def solve(self):
        self.costs = self.lengths**self.case.p
        total, self.plan = oracle.cheapest_plan(self.costs, *self.masses)
        self.total = float(total)
        self.distance = self.total ** (1 / self.case.p)

    def batches(self, copies=1):
        def stack(values):
            return torch.tensor(np.array(values, float), dtype=self.case.dtype).repeat(copies, 1, 1)

        return [
            epd.DiagramBatch(
                stack(z.points), weights=None if z.masses is None else stack(z.masses)[:, 0]
            )
            for z in self.case[:2]
        ]

    def call(self, function, sides):
        return function(*sides, self.case.p, internal_p=self.case.norm)

    def check(self):
        is_plain = self.case.a.masses is None and self.case.b.masses is None
        for copies in [1, COPIES] if is_plain else [1]:
            sides = self.batches(copies)
            self.check_distance(self.call(epd.ot_distance, sides)[-1].item())
            plan = self.dense(self.call(epd.ot_plan, sides))
            self.check_plan(plan)
            self.check_gradients(sides, plan)
        if self.case.p < math.inf:
            self.check_slopes()

    def assert_close(self, found, expected, what):
        error = np.abs(found - expected).max(initial=0)
        size = np.abs(expected).max(initial=0)
        least = torch.finfo(self.case.dtype).tiny
        assert error <= self.tolerance * size + least, f"{what}: off by {error:g} in {size:g}"

    def check_distance(self, found):
        self.assert_close(found, self.distance, "distance")

    def dense(self, plan):
        sources, targets, masses, lengths = (x[plan.pair == 0].numpy() for x in plan[1:])
        np.testing.assert_allclose(lengths, self.lengths[sources, targets], self.tolerance)
        result = np.zeros(self.lengths.shape)
        np.add.at(result, (sources, targets), masses)
        assert np.count_nonzero(result) == np.count_nonzero(masses), "a pair is listed twice"
        return result

    def check_plan(self, plan):
        least = torch.finfo(self.case.dtype).tiny
        for moved, masses in zip((plan.sum(1), plan.sum(0)), self.masses, strict=True):
            np.testing.assert_allclose(moved[:-1], np.array(masses, float), self.tolerance, least)
        self.assert_close((plan * self.costs).sum(), self.total, "the plan's cost")

    def gradients(self, sides, name):
        leaves = [getattr(side, name).requires_grad_() for side in sides]
        distance = self.call(epd.ot_distance, sides)[0]
        self.check_distance(distance.item())
        found = torch.autograd.grad(distance, leaves, materialize_grads=True)
        return np.concatenate([x[0].double().numpy() for x in found])

    def check_gradients(self, sides, plan):
        """They are those of the oracle's plan, or else of ours if the two are tied."""
        found = self.gradients(sides, "points")
        if self.total == 0:
            assert not found.any(), "a gradient at the distance 0"
            return
        change = plan - self.plan
        is_unresolved = abs((change * self.costs).sum()) <= UNRESOLVED * self.total
        change[np.abs(change) <= self.tolerance * self.plan] = 0
        turnover = (np.abs(change) * self.costs).sum()
        is_tied = is_unresolved or abs((change * self.costs).sum()) <= TIE * turnover
        of_cost = oracle.gradients(plan if is_tied else self.plan, *self.points, *self.case[2:4])
        expected = np.concatenate(of_cost) / self.total * self.distance / self.case.p
        self.assert_close(found, expected, "gradients")

    def check_slopes(self):
        """The slopes in the weights are dual potentials: feasible, and worth the optimum."""
        if self.total == 0 or self.case.dtype != torch.float64:
            return
        sides = [
            epd.DiagramBatch(side.points, weights=torch.tensor(np.array([masses], float)))
            for side, masses in zip(self.batches(), self.masses, strict=True)
        ]
        potentials = self.gradients(sides, "weights") * self.case.p * self.total / self.distance
        weights = np.array([*self.masses[0], *self.masses[1]], float)
        error = abs(weights @ potentials - self.total)
        assert error <= self.tolerance * (weights @ np.abs(potentials)), "the slopes' value"
        f, g = (np.append(x, 0) for x in np.split(potentials, [len(self.points[0])]))
        sizes = np.abs(f)[:, None] + np.abs(g) + self.total / weights.sum()
        broken = f[:, None] + g - self.costs > self.tolerance * sizes
        # A point with no mass has the slope of gaining some alone, and not along with another.
        broken[:-1, :-1] &= np.add.outer(*(np.array(x, float) for x in self.masses)) > 0
        assert not broken.any(), "infeasible slopes"


class BottleneckTruth(Truth):
    """The distance is the level beyond which no mass need move, if some must move just under it."""

    def solve(self):
        self.distance = None
        every_mass = [*self.masses[0], *self.masses[1]]
        is_whole = all(mass.denominator < 100 and mass < 1000 for mass in every_mass)
        self.unmoved = 0 if is_whole else UNMOVED_SHARES[self.case.dtype] * float(sum(every_mass))

    def check_distance(self, found):
        if self.distance is None:
            over, under = (found * (1 + sign * self.tolerance) for sign in (1, -1))
            assert oracle.mass_beyond(over, self.lengths, *self.masses) <= self.unmoved, "too low"
            assert found == 0 or oracle.mass_beyond(under, self.lengths, *self.masses), "too high"
            self.distance = found
        super().check_distance(found)

    def check_plan(self, plan):
        for moved, masses in zip((plan.sum(1), plan.sum(0)), self.masses, strict=True):
            expected = np.array(masses, float)
            np.testing.assert_allclose(moved[:-1], expected, self.tolerance, self.unmoved)
        self.check_distance(self.lengths[plan > 0].max(initial=0))

    def check_gradients(self, sides, plan):
        """They are those of one longest move."""
        found = self.gradients(sides, "points")
        errors = [np.abs(found).max(initial=0)] if self.distance == 0 else []
        for move in np.argwhere((plan > 0) & (self.lengths >= self.distance * (1 - 1e-6))):
            alone = np.zeros(plan.shape)
            alone[tuple(move)] = 1
            expected = oracle.gradients(alone, *self.points, 1, self.case.norm)
            errors.append(np.abs(found - np.concatenate(expected)).max())
        assert min(errors) <= self.tolerance, "gradients"
