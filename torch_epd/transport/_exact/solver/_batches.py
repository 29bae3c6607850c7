"""Solve pairs of padded diagrams across threads."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from torch_epd._core import height_factor, run_jobs, stop_flag

from ..._metric import Metric
from ._choice import FEW_PAIRS, MATCHING_CAP, MODEST_P, Solver
from ._infinite_bars import Bars, pair_in_order, staircase_potentials
from ._kernels.small_pairs import match_many
from ._problem import DIAGONAL, ROUNDING, Measure

Result = TypeVar("Result")

# A pair may have so many points a side, or so many pairs of points, or many against a codebook.
MOST_A_SIDE, MOST_PAIRS, MOST_AGAINST_FEW, FEW = 250_000, 10**9, 16_000_000, 1024
SMALL_BLOCK = 64  # Pairs of small diagrams in one job.


class Moves(NamedTuple):
    """An optimal plan between the slots of two diagrams."""

    sources: np.ndarray
    targets: np.ndarray
    masses: np.ndarray
    lengths: np.ndarray
    slopes: tuple[np.ndarray, np.ndarray] | None  # The distance's derivatives in the weights.


class Diagrams:
    """A batch on the host. Each diagram is made ready when it is first needed."""

    def __init__(
        self, points: np.ndarray, mask: np.ndarray, weights: np.ndarray | None, metric: Metric
    ) -> None:
        """Weights that are not float64 carry more rounding, which the methods allow for."""
        self.norm = metric.internal_p
        self.points = points.astype(np.float64, copy=False)
        self.weights = None if weights is None else weights.astype(np.float64, copy=False)
        births, deaths = self.points[..., 0], self.points[..., 1]
        real = mask & (births != deaths)
        finite = np.isfinite(births) & np.isfinite(deaths)
        heavy = real if self.weights is None else real & (self.weights > 0)
        self.ordinary, self.massless = heavy & finite, real & ~heavy & finite
        self.endless = real & ~finite if metric.essential == "match" else None
        self.largest = int(self.ordinary.sum(1).max(initial=0))
        self.rounding = ROUNDING
        if weights is not None and weights.dtype != np.float64:
            self.rounding = 4 * float(np.finfo(np.float32).eps)
        self._measures: dict[int, Measure] = {}

    def masses(self, index: int) -> np.ndarray | None:
        return None if self.weights is None else self.weights[index]

    def measure(self, index: int) -> Measure:
        if index not in self._measures:
            (slots,) = self.ordinary[index].nonzero()
            self._measures[index] = Measure.of(
                self.points[index], self.masses(index), slots, self.norm
            )
        return self._measures[index]

    def potentials(
        self, index: int, solved: np.ndarray, entry_costs: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A potential for each slot, including those of points that have no mass yet."""
        potentials, massless = np.zeros(self.points.shape[1]), self.massless[index]
        potentials[self.measure(index).slots] = solved
        potentials[massless] = entry_costs(self.points[index][massless])
        return potentials

    def bars(self, index: int) -> Bars:
        assert self.endless is not None
        return Bars.of(self.points[index], self.masses(index), self.endless[index].nonzero()[0])


def solve_pairs(
    first: Diagrams,
    second: Diagrams,
    pairs: Sequence[tuple[int, int]],
    metric: Metric,
    keep: Callable[[Moves], Result],
    *,
    with_slopes: bool = False,
    progress: bool,
) -> list[Result]:
    """`keep(moves)` for each pair of indices into the two batches."""
    _check_sizes(first, second, pairs)
    rounding = max(first.rounding, second.rounding)
    solver = Solver(metric.p, metric.internal_p, rounding, with_slopes, stop_flag())
    step = min(SMALL_BLOCK, math.ceil(len(pairs) / 4)) if _are_small(first, second, metric) else 1

    def solve_block(start: int) -> list[Result]:
        block = pairs[start : start + step]
        quick = _match_small(solver, first, second, block) if step > 1 else [None]
        return [
            keep(moves or _solve_pair(solver, first, i, second, j))
            for moves, (i, j) in zip(quick, block, strict=True)
            if not solver.stop[0]
        ]

    label = "distances" if progress else None
    blocks = run_jobs(solve_block, range(0, len(pairs), step or 1), stop=solver.stop, label=label)
    return [result for block in blocks for result in block]


def distance_of(moves: Moves, p: float) -> float:
    longest = float(moves.lengths.max(initial=0))
    if p == math.inf or not 0 < longest < math.inf:
        return longest
    return longest * float((moves.masses * (moves.lengths / longest) ** p).sum()) ** (1 / p)


def _check_sizes(first: Diagrams, second: Diagrams, pairs: Sequence[tuple[int, int]]) -> None:
    if max(first.largest, second.largest) <= MOST_A_SIDE:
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


def _are_small(first: Diagrams, second: Diagrams, metric: Metric) -> bool:
    plain = all(
        side.weights is None and (side.endless is None or not side.endless.any())
        for side in (first, second)
    )
    return plain and metric.p <= MODEST_P and first.largest * second.largest <= FEW_PAIRS


def _match_small(
    solver: Solver, first: Diagrams, second: Diagrams, pairs: Sequence[tuple[int, int]]
) -> list[Moves | None]:
    room = first.largest + second.largest
    ends, lengths = np.empty((len(pairs), 2, room), np.int64), np.empty((len(pairs), room))
    counts, ones = np.full(len(pairs), -1), np.ones(room)
    inputs = (first.points, second.points), (first.ordinary, second.ordinary), np.array(pairs)
    metric = solver.p, solver.norm, height_factor(solver.norm)
    match_many(*inputs, metric, MATCHING_CAP, solver.stop, ends, lengths, counts)
    return [
        None if n < 0 else Moves(ends[i, 0, :n], ends[i, 1, :n], ones[:n], lengths[i, :n], None)
        for i, n in enumerate(counts.tolist())
    ]


def _solve_pair(solver: Solver, first: Diagrams, i: int, second: Diagrams, j: int) -> Moves:
    a, b = first.measure(i), second.measure(j)
    plan, lengths, unit = solver.solve(a, b)
    sources, targets = _slots(a, plan.sources), _slots(b, plan.targets)
    moves = Moves(sources, targets, plan.masses, lengths, None)
    staircases = []
    if first.endless is not None:
        staircases = pair_in_order(first.bars(i), second.bars(j), solver.rounding)
        if steps := [step for staircase in staircases for step in staircase if step.mass > 0]:
            columns = zip(moves[:4], zip(*steps, strict=True), strict=True)
            moves = Moves._make([*(np.append(old, new) for old, new in columns), None])
    if not solver.with_potentials or not 0 < (distance := distance_of(moves, solver.p)) < math.inf:
        return moves

    # A plan that costs nothing comes with no potentials, and zeros are optimal for it.
    f, g = plan.potentials or (np.zeros(len(a)), np.zeros(len(b)))
    rescale = min(unit / distance, MATCHING_CAP ** (1 / solver.p)) ** solver.p
    slopes = [
        rescale * first.potentials(i, f, partial(solver.entry_costs, b, g, unit)),
        rescale * second.potentials(j, g, partial(solver.entry_costs, a, f, unit)),
    ]
    for staircase in staircases:
        staircase_potentials(staircase, solver.p, distance, slopes[0], slopes[1])
    # These are derivatives of distance^p in units of distance^p, that is, of p · log(distance).
    return moves._replace(slopes=(slopes[0] * distance / solver.p, slopes[1] * distance / solver.p))


def _slots(measure: Measure, indices: np.ndarray) -> np.ndarray:
    return np.concatenate([measure.slots, [DIAGONAL]])[indices]
