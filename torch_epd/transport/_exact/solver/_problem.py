"""What the exact methods take and give. All of them work in NumPy, in float64."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_epd._core import JOB_WORK, height_factor, run_slices

from ._kernels import tree as kd
from ._kernels.cost import Cost, move_costs

DIAGONAL = -1
ROUNDING = 1e-11  # Relative gaps between float64 masses that sums of many terms can cause.
ACCURACY = 1e-10  # Of the total cost.


def heights_of(points: np.ndarray, norm: float) -> np.ndarray:
    return np.abs(points[:, 1] - points[:, 0]) * height_factor(norm)


@dataclass
class Measure:
    """Finite points off the diagonal with positive masses, in the order of their tree."""

    tree: kd.Tree
    slots: np.ndarray  # Where each point is in the array that it came from.
    masses: np.ndarray
    heights: np.ndarray
    common_mass: float | None  # The mass of every point, if that is one number.

    @staticmethod
    def of(
        points: np.ndarray, masses: np.ndarray | None, slots: np.ndarray, norm: float
    ) -> "Measure":
        """The given slots of the arrays. This reorders `slots`."""
        boxes = kd.build(points, slots, kd.LEAF_SIZE)
        chosen = points.take(slots, 0)
        heights = heights_of(chosen, norm)
        common: float | None = 1.0
        if masses is None or len(slots) == 0:
            masses = np.ones(len(slots))
        else:
            masses = masses[slots]
            common = float(masses[0]) if masses.min() == masses.max() else None
        return Measure(kd.Tree(chosen, boxes), slots, masses, heights, common)

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def points(self) -> np.ndarray:
        return self.tree.points

    def cheapest(
        self,
        queries: np.ndarray,
        bounds: np.ndarray,
        bonuses: np.ndarray,
        cost: Cost,
        wanted: int,
        stop: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each query's points with the lowest cost − bonus under its bound, and those values."""
        found, values = np.empty((len(queries), wanted), np.int64), np.empty((len(queries), wanted))
        inputs = self.tree, np.ascontiguousarray(bonuses), cost
        run_slices(
            lambda s: kd.cheapest_for_all(
                queries[s], bounds[s], *inputs, found[s], values[s], stop
            ),
            len(queries),
            min(2000 * len(queries), 16 * JOB_WORK),
        )
        return found, values

    @cached_property
    def order(self) -> np.ndarray:
        """By falling height."""
        return (-self.heights).argsort()

    @cached_property
    def constant_axes(self) -> set[int]:
        box = self.tree.boxes[1].tolist()
        return {axis for axis in (0, 1) if box[axis] == box[axis + 2]}


class Problem(NamedTuple):
    """Two measures, and the costs of unit mass between them and to the diagonal."""

    a: Measure
    b: Measure
    a_costs: np.ndarray
    b_costs: np.ndarray
    cost: Cost
    stop: np.ndarray

    def costs_of(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        points = self.a.points, self.b.points
        return move_costs(*points, self.a_costs, self.b_costs, sources, targets, self.cost)

    def swapped(self) -> "Problem":
        return self._replace(a=self.b, b=self.a, a_costs=self.b_costs, b_costs=self.a_costs)


class Plan(NamedTuple):
    """Moves between the points of two measures and, if the method has them, dual potentials."""

    sources: np.ndarray
    targets: np.ndarray
    masses: np.ndarray
    potentials: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def duals(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.potentials is not None, "this method gives no potentials"
        return self.potentials

    def merged(self) -> "Plan":
        """The same plan with each pair listed once."""
        width = self.targets.max(initial=0) + 2
        keys, repeats = np.unique(
            (self.sources + 1) * width + self.targets + 1, return_inverse=True
        )
        return Plan(
            keys // width - 1,
            keys % width - 1,
            np.bincount(repeats, self.masses, len(keys)).astype(float),
        )

    @staticmethod
    def of_partners(partners: np.ndarray, b: Measure) -> "Plan":
        """From the target of each source, where all masses are equal."""
        taken = np.zeros(len(b) + 1, bool)
        taken[partners] = True
        (left,) = (~taken[:-1]).nonzero()
        sources = np.arange(len(partners) + len(left))
        sources[len(partners) :] = DIAGONAL
        return Plan(sources, np.concatenate([partners, left]), np.full(len(sources), b.masses[0]))

    @staticmethod
    def with_remainders(moves: "Plan", a_left: np.ndarray, b_left: np.ndarray) -> "Plan":
        """The moves, with the mass that is left at each point sent to the diagonal."""
        (rows,), (columns,) = a_left.nonzero(), b_left.nonzero()
        return Plan(
            np.concatenate([moves.sources, rows, np.full(len(columns), DIAGONAL)]),
            np.concatenate([moves.targets, np.full(len(rows), DIAGONAL), columns]),
            np.concatenate([moves.masses, a_left[rows], b_left[columns]]),
        )


NO_MOVES = Plan(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
