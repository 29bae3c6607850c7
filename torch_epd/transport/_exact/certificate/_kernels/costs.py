"""True costs. They are written apart from the solver's, so that one slip cannot pass both."""

import math
from typing import NamedTuple

import numpy as np

from torch_epd._core.compiling import inner_kernel, int64, step_kernel

EPSILON = 2.0**-52
UNDERFLOW = 1e-307  # What a move's cost may have lost by being too small for a float.
COST_ROUNDING = 1e-14  # Between two ways to compute a cost, for each unit of p,
LEAST_COST_ROUNDING = 1e-12  # and at the least.
MOST_MULTIPLIED = 64  # A whole p up to this is raised by products, which beat `pow`.


class Ground(NamedTuple):
    """Unit mass costs (length · scale)^p, with lengths in the `norm`-norm."""

    p: float
    norm: float
    scale: float


class DualMeasure(NamedTuple):
    """A measure, with a potential for each point."""

    points: np.ndarray  # (n, 2)
    masses: np.ndarray
    potentials: np.ndarray  # (2, n): each is the sum of a leading and a trailing float.


@step_kernel
def rounding_of_costs(p: float) -> float:
    return COST_ROUNDING * p if COST_ROUNDING * p > LEAST_COST_ROUNDING else LEAST_COST_ROUNDING


@step_kernel
def at_most(leading: float, trailing: float) -> float:
    """A bound on f + g, from the sums of their parts. Where those cancel, their rounding shows."""
    return leading + (trailing + EPSILON * abs(trailing))


@inner_kernel
def _general_cost(longer: float, shorter: float, ground: Ground) -> float:
    if ground.norm == 1:
        length = longer + shorter
    elif ground.norm == math.inf or shorter == 0 or longer == math.inf:
        length = longer
    elif ground.norm == 2:
        length = longer * math.sqrt(1 + (shorter / longer) ** 2)
    else:
        length = longer * (1 + (shorter / longer) ** ground.norm) ** (1 / ground.norm)
    if ground.p <= MOST_MULTIPLIED and ground.p == int64(ground.p):
        return length ** int64(ground.p)
    return length**ground.p


@step_kernel
def true_cost(birth_gap: float, death_gap: float, ground: Ground) -> float:
    across = abs(birth_gap) * ground.scale
    up = abs(death_gap) * ground.scale
    if ground.p == 2 and ground.norm == 2:
        return across * across + up * up
    return _general_cost(max(across, up), min(across, up), ground)


@step_kernel
def diagonal_cost(points: np.ndarray, i: int, ground: Ground) -> float:
    """In every norm, a nearest point of the diagonal is the bar's middle."""
    half = (points[i, 1] - points[i, 0]) / 2
    return true_cost(half, half, ground)
