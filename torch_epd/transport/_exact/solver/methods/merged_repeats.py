"""Diagrams of few distinct points, as images give, are quicker to solve as weighted measures."""

import numpy as np

from .._problem import DIAGONAL, Measure, Plan


def is_repetitive(measure: Measure) -> bool:
    distinct_heights = int(np.count_nonzero(np.diff(measure.heights[measure.order]))) + 1
    return 4 * distinct_heights < len(measure) and 4 * len(_groups(measure)[0]) < len(measure)


def merge(measure: Measure, norm: float) -> tuple[Measure, np.ndarray]:
    """The distinct points with their counts, and the measure's points listed in their order."""
    distinct, groups, counts = _groups(measure)
    points = distinct.view(np.float64).reshape(-1, 2)
    merged = Measure.of(points, counts.astype(np.float64), np.arange(len(points)), norm)
    return merged, merged.slots.argsort()[groups].argsort()


def unmerge(plan: Plan, members: tuple[np.ndarray, np.ndarray], mass: float) -> Plan:
    """Deal each move of whole counts out to single points of the given mass."""
    counts = plan.masses.round().astype(np.int64)

    def deal(groups: np.ndarray, points: np.ndarray) -> np.ndarray:
        singles = groups.repeat(counts)
        dealt = np.full(len(singles), DIAGONAL)
        dealt[singles.argsort()[len(singles) - len(points) :]] = points
        return dealt

    sources, targets = deal(plan.sources, members[0]), deal(plan.targets, members[1])
    return Plan(sources, targets, np.full(len(sources), mass))


def _groups(measure: Measure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.unique(
        measure.points.view(np.complex128)[:, 0], return_inverse=True, return_counts=True
    )
