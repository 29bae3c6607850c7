"""Greedy k-means++ on the CPU, one measure to a thread."""

import numpy as np
import torch
from torch import Tensor

from ...._core import run_slices
from ....batch import DiagramBatch, flat_arrays, is_live
from .._protocol import Spreading
from .._spreading import seeds_by


def seeds(measures: DiagramBatch, spreading: Spreading) -> Tensor:
    # In NumPy, as torch would wake its threads, which then spin on the cores that kernels need.
    live = is_live(measures).numpy()
    points, _, weights = flat_arrays(measures)
    points = np.where(live[..., None], points.reshape(*live.shape, 2), 0).astype(float, copy=False)
    masses = np.where(live, weights.reshape(live.shape) if weights.size else 1.0, 0)
    return seeds_by(_choose, torch.from_numpy(points), torch.from_numpy(masses), spreading)


def _choose(points: Tensor, masses: Tensor, nearest: Tensor, draws: np.ndarray, p: float) -> Tensor:
    from ._kernels import seeds as kernels

    tables = np.stack([x.numpy() for x in (*points.unbind(-1), masses, nearest)], 1)
    indices = np.full((len(points), len(draws)), -1, np.int64)
    work = 8 * masses.numel() * draws.size

    def job(some: slice) -> None:
        kernels.spread(tables[some], draws, p, np.empty(tables.shape[2]), indices[some])

    run_slices(job, len(points), work)
    return torch.from_numpy(indices)
