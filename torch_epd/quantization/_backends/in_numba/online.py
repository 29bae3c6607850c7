"""Algorithm 1 at p = 2 on the CPU, with no return to Python between its steps."""

import numpy as np
import torch
from torch import Tensor

from ...._core import to_floats
from ....batch import Packed, flat_arrays
from .._protocol import Steps


def online_pass(diagrams: Packed, centroids: Tensor, masses: Tensor, steps: Steps) -> Tensor:
    return _walk(diagrams, centroids, masses.numpy(), steps, rate=1.0)


def one_step(
    diagrams: Packed, centroids: Tensor, split: bool, diagonal: bool, rate: float
) -> tuple[Tensor, Tensor]:
    masses = np.zeros(centroids.shape[0])
    moved = _walk(diagrams, centroids, masses, Steps(len(diagrams), split, diagonal, 0), rate)
    return moved, torch.from_numpy(masses)


def _walk(
    diagrams: Packed, centroids: Tensor, masses: np.ndarray, steps: Steps, rate: float
) -> Tensor:
    from ._kernels.cells import new_block
    from ._kernels.cells import online_pass as kernel

    moved = to_floats(centroids).astype(np.float64)
    points, mask, weights = flat_arrays(diagrams)
    room = new_block(), np.empty((2, len(masses), 3))
    kernel(points.ravel(), mask, weights, diagrams.offsets, *steps, rate, *room, moved, masses)
    return torch.from_numpy(moved)
