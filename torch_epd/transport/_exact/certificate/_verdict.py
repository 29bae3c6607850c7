"""What counts as proved."""

from typing import NamedTuple

import numpy as np

from ._kernels.costs import DualMeasure, Ground
from ._kernels.gap import PlanEntries, duality_gap
from ._kernels.small_plans import duality_gaps

TOLERANCE = 1e-9  # Of the cost OT_p^p, and of each point's mass.
TOLERANCE_PER_P = 1e-13  # A power multiplies a length's rounding by p, and the root undoes that.

Pair = tuple[np.ndarray, np.ndarray]


class Verdict(NamedTuple):
    is_proved: bool
    gap: float  # Over the plan's cost.
    stray_share: float  # The largest error of a point's marginal, over its mass.

    def __str__(self) -> str:
        return f"a relative gap of {self.gap:.3g}, and marginals off by {self.stray_share:.3g}"


def check_plan(
    points: Pair,
    masses: Pair,
    moves: tuple[np.ndarray, np.ndarray, np.ndarray],
    potentials: Pair,
    *,
    p: float,
    norm: float,
    unit: float,
    stop: np.ndarray,
) -> Verdict:
    """Judge moves (sources, targets, masses), by (2, n) potentials in units of unit^p."""
    a, b = map(DualMeasure, points, masses, map(np.ascontiguousarray, potentials))
    fits = all(side.potentials.shape == (2, len(side.points)) for side in (a, b))
    if not fits or len({len(field) for field in moves}) > 1:
        return Verdict(False, np.inf, np.inf)
    gap, stray_share = duality_gap(a, b, PlanEntries(*moves), Ground(p, norm, 1 / unit), stop)
    return Verdict(gap <= _widest_gap(p) and stray_share <= TOLERANCE, gap, stray_share)


def check_small_plans(
    points: Pair,
    masks: Pair,
    pairs: np.ndarray,
    partners: np.ndarray,
    potentials: np.ndarray,
    units: np.ndarray,
    p: float,
    norm: float,
) -> np.ndarray:
    """Which matchings of padded diagrams are proved, by (pairs, 2, slots) partners and duals."""
    gaps = np.empty(len(pairs))
    duality_gaps(points, masks, pairs, partners, potentials, units, p, norm, gaps)
    return gaps <= _widest_gap(p)


def _widest_gap(p: float) -> float:
    return max(TOLERANCE, TOLERANCE_PER_P * p)
