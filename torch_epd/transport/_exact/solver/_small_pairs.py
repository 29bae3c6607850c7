"""Small diagrams of unit masses. Between them, Python would cost more than the matching does."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, starmap
from typing import TypeVar

import numpy as np

from torch_epd._core import height_factor, run_evenly

from ..._metric import Metric
from ..certificate import check_small_plans
from ._diagrams import Diagrams, Moves
from ._kernels.small_pairs import DIAGONAL, FINAL, NO_POINT, VIA, Matchings, Work, match_pairs
from ._units import MODEST_P

Result = TypeVar("Result")

# The most padded points a side, or as many pairs of them. The other methods can be quicker from
# the lower figure on, but among many pairs their Python keeps threads from working together.
MOST_POINTS = 250
MOST_POINTS_IN_FEW_PAIRS = 100
FEW_PAIRS = 4
SECONDS_PER_COST = 2e-8


def are_small(first: Diagrams, second: Diagrams, count: int, metric: Metric) -> bool:
    most = MOST_POINTS if count > FEW_PAIRS else MOST_POINTS_IN_FEW_PAIRS
    if metric.p > MODEST_P or _size(first, second) > (most + 1) ** 2:
        return False
    return first.is_plain and second.is_plain


def match_small(
    first: Diagrams,
    second: Diagrams,
    pairs: Sequence[tuple[int, int]],
    metric: Metric,
    keep: Callable[[Matchings], Result],
    progress: bool,
) -> list[Result]:
    """`keep` for each block of the pairs. A pair that is not proved has the distance NaN."""
    table = np.array(pairs, np.int64) if pairs else np.empty((0, 2), np.int64)

    def job(items: slice, stop: np.ndarray) -> Result:
        return keep(_match(first, second, table[items], metric, stop))

    label = "distances" if progress else None
    return run_evenly(job, len(pairs), SECONDS_PER_COST * _size(first, second), label)


def moves_of(found: Matchings) -> list[Moves | None]:
    """Each pair's plan, if it is proved."""
    is_start = found.partners != NO_POINT
    is_start[:, 1] = found.partners[:, 1] == DIAGONAL
    ends = np.stack([found.partners, found.partners], 1)
    ends[:, 0, 0] = ends[:, 1, 1] = np.arange(found.partners.shape[2])
    sources = ends[:, 0][is_start]
    targets = ends[:, 1][is_start]
    lengths = found.moves[..., 2][is_start]
    masses = np.ones(len(lengths))
    spans = starmap(slice, pairwise([0, *is_start.sum((1, 2)).cumsum().tolist()]))
    return [
        None
        if math.isnan(distance)
        else Moves(sources[own], targets[own], masses[own], lengths[own])
        for own, distance in zip(spans, found.distances.tolist(), strict=True)
    ]


def _size(first: Diagrams, second: Diagrams) -> int:
    return (first.mask.shape[1] + 1) * (second.mask.shape[1] + 1)


def _match(
    first: Diagrams, second: Diagrams, pairs: np.ndarray, metric: Metric, stop: np.ndarray
) -> Matchings:
    count = len(pairs)
    sides = 2, max(first.mask.shape[1], second.mask.shape[1])
    work = Work(
        reals=np.empty((FINAL + 1, *sides)),
        integers=np.empty((VIA + 1, *sides), np.int64),
        costs=np.empty((2, _size(first, second))),
    )
    found = Matchings(
        partners=np.empty((count, *sides), np.int64),
        potentials=np.empty((count, *sides)),
        moves=np.zeros((count, *sides, 3)),
        units=np.empty(count),
        distances=np.empty(count),
    )
    inputs = (first.points, second.points), (first.mask, second.mask), pairs
    p = metric.p
    norm = metric.internal_p
    match_pairs(*inputs, p, norm, height_factor(norm), work, found, stop)
    proved = check_small_plans(*inputs, found.partners, found.potentials, found.units, p, norm)
    found.distances[~proved] = np.nan
    return found
