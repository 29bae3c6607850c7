"""The crossing from tensors to the NumPy solver. Importing this file imports numba."""

import numpy as np
import torch
from torch import Tensor

from ..._core import all_true
from ...batch import DiagramBatch, arrays_of, differ_only_at_infinity, warn_of_dropped_bars
from ...forms import broadcast_pairs
from .._metric import ESSENTIAL_ADVICE, Metric
from .solver import Diagrams, solve_distances


def for_solver(
    a: DiagramBatch, b: DiagramBatch, pairs: list[tuple[int, int]], metric: Metric
) -> tuple[Diagrams, Diagrams]:
    """It looks for dropped bars here, where every device and graph has its values on the host."""
    sides = on_the_host(a, b, metric)
    check_dropped(*sides, pairs, metric)
    return sides


def on_the_host(a: DiagramBatch, b: DiagramBatch, metric: Metric) -> tuple[Diagrams, Diagrams]:
    first = Diagrams(*arrays_of(a), metric)
    return first, first if b is a else Diagrams(*arrays_of(b), metric)


def check_dropped(
    first: Diagrams, second: Diagrams, pairs: list[tuple[int, int]], metric: Metric
) -> None:
    arrays = [(side.points, side.mask, side.weights) for side in (first, second)]
    if metric.essential == "warn" and differ_only_at_infinity(arrays[0], arrays[1], pairs):
        warn_of_dropped_bars(ESSENTIAL_ADVICE)


def distances_of_arrays(a: np.ndarray, b: np.ndarray, metric: Metric, progress: bool) -> Tensor:
    """For (B, N, 2) points that are all real and finite."""
    first = Diagrams(a, all_true(a.shape[:2]), None, metric)
    second = Diagrams(b, all_true(b.shape[:2]), None, metric)
    pairs = broadcast_pairs(a, b)
    distances = torch.from_numpy(solve_distances(first, second, pairs, metric, progress))
    return distances if max(a.itemsize, b.itemsize) == distances.itemsize else distances.float()
