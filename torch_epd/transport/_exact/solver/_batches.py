"""Solve pairs of padded diagrams across threads."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np

from torch_epd._core import run_jobs, stop_flag

from ..._metric import Metric
from ._choice import Solver
from ._diagrams import Diagrams, Moves, distance_of
from ._kernels.small_pairs import Matchings
from ._pair import solve_pair
from ._small_pairs import are_small, match_small, moves_of

Pairs = Sequence[tuple[int, int]]  # Of indices into two batches.
Result = TypeVar("Result")

# A pair may have so many points a side, or so many pairs of points, or many against a codebook.
MOST_A_SIDE = 250_000
MOST_PAIRS = 10**9
MOST_AGAINST_FEW = 16_000_000
FEW = 1024
LARGEST_P = 1e12  # Past this, a bottleneck plan is within 1e-9 of the distance for any masses.


def solve_pairs(
    first: Diagrams,
    second: Diagrams,
    pairs: Pairs,
    metric: Metric,
    with_slopes: bool,
    progress: bool,
) -> list[Moves]:
    """An optimal plan for each pair."""
    plans: list[Moves | None] = [None] * len(pairs)
    if not with_slopes and are_small(first, second, len(pairs), metric):
        plans = list(chain(*match_small(first, second, pairs, metric, moves_of, progress)))
    left = [pair for pair, plan in zip(pairs, plans, strict=True) if plan is None]
    solved = iter(_solve_each(first, second, left, metric, lambda x: x, with_slopes, progress))
    return [plan or next(solved) for plan in plans]


def solve_distances(
    first: Diagrams, second: Diagrams, pairs: Pairs, metric: Metric, progress: bool
) -> np.ndarray:
    """No plan is kept, so there may be very many pairs."""
    if are_small(first, second, len(pairs), metric):
        blocks = match_small(first, second, pairs, metric, lambda x: x.distances, progress)
        distances = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    else:
        distances = np.full(len(pairs), np.nan)
    (unsolved,) = np.isnan(distances).nonzero()
    if len(unsolved):
        left = [pairs[index] for index in unsolved.tolist()]
        keep = partial(distance_of, p=metric.p)
        distances[unsolved] = _solve_each(first, second, left, metric, keep, False, progress)
    return distances


def proved_matchings(
    first: Diagrams, second: Diagrams, pairs: Pairs, metric: Metric, progress: bool
) -> Matchings | None:
    """All pairs' plans in one table, if the diagrams are small and none needs another method."""
    if not are_small(first, second, len(pairs), metric):
        return None
    blocks = match_small(first, second, pairs, metric, lambda x: x, progress)
    found = blocks[0]
    if len(blocks) > 1:
        found = Matchings(*map(np.concatenate, zip(*blocks, strict=True)))
    return None if np.isnan(found.distances).any() else found


def _solve_each(
    first: Diagrams,
    second: Diagrams,
    pairs: Pairs,
    metric: Metric,
    keep: Callable[[Moves], Result],
    with_slopes: bool,
    progress: bool,
) -> list[Result]:
    _check_sizes(first, second, pairs)
    p = metric.p if metric.p <= LARGEST_P else math.inf
    solver = Solver(p, metric.internal_p, with_slopes and p < math.inf, stop_flag())

    def job(pair: tuple[int, int]) -> Result:
        return keep(solve_pair(solver, (first, pair[0]), (second, pair[1])))

    return run_jobs(job, pairs, stop=solver.stop, label="distances" if progress else None)


def _check_sizes(first: Diagrams, second: Diagrams, pairs: Pairs) -> None:
    if max(first.mask.shape[1], second.mask.shape[1]) <= MOST_A_SIDE:
        return
    sizes = first.ordinary.sum(1).tolist(), second.ordinary.sum(1).tolist()
    for i, j in pairs:
        fewer, more = sorted((sizes[0][i], sizes[1][j]))
        if more > (MOST_AGAINST_FEW if fewer <= FEW else MOST_A_SIDE) and fewer * more > MOST_PAIRS:
            raise ValueError(
                f"diagrams of {sizes[0][i]:,} and {sizes[1][j]:,} points are past the exact "
                f"solver's limit of {MOST_A_SIDE:,} a side, or {MOST_AGAINST_FEW:,} against "
                f"{FEW:,}; shrink them with quantize_each or EPDHistogram.measure, or use "
                "sinkhorn_divergence"
            )
