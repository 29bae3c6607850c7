"""Algorithm 1 at p = 2 on the CPU, with no return to Python between its steps."""

import numpy as np
import torch
from torch import Tensor

from ....batch import Packed, flat_arrays
from .._protocol import Steps


def online_pass(diagrams: Packed, centroids: Tensor, masses: Tensor, steps: Steps) -> Tensor:
    from ._kernels import cells

    moved = centroids.clone(memory_format=torch.contiguous_format)
    points, mask, weights = flat_arrays(diagrams.pooled())
    room = cells.new_block(), np.empty((2, len(masses), 3))
    inputs = points.ravel(), mask, weights, diagrams.offsets
    cells.online_pass(*inputs, *steps, *room, moved.numpy(), masses.numpy())
    return moved
