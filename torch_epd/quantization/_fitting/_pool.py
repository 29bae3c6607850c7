"""All ranks' points in one list, for seeding to choose from."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._core import Ranks, to_numpy, use_kernels, widest_dtype
from ...batch import Packed, is_live

IRRATIONAL = (math.sqrt(5) - 1) / 2  # So that distinct points on a lattice get distinct sort keys.
WORTH_A_KERNEL = 2_000  # Keys. Fewer do not repay compiling a sort, which gives the same order.


def pooled_points(diagrams: Packed, ranks: Ranks) -> tuple[Tensor, Tensor, Tensor]:
    """All ranks' points that have mass, their masses, and the numbers of their diagrams."""
    device = diagrams.points.device
    live = is_live(diagrams.pooled())[0]
    masses = live if diagrams.weights is None else torch.where(live, diagrams.weights, 0)
    first = sum(ranks.integers(len(diagrams), device)[: ranks.rank])
    by_slot = np.repeat(first + np.arange(len(diagrams)), np.diff(diagrams.offsets))
    slots = masses.nonzero()[:, 0]
    wide = widest_dtype(device)
    points, masses = (ranks.concatenate(_rows(x, slots, wide)) for x in (diagrams.points, masses))
    owners = torch.from_numpy(by_slot).to(device).index_select(0, slots)
    return points, masses, ranks.concatenate(owners)


def in_canonical_order(points: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
    """Sorted, so that it does not matter how the points were dealt to diagrams and ranks."""
    order = _argsort(points[:, 1] + IRRATIONAL * points[:, 0])
    return _rows(points, order, points.dtype), _rows(masses, order, masses.dtype)


def _argsort(keys: Tensor) -> Tensor:
    if not use_kernels(keys):
        return keys.argsort(stable=True)
    if len(keys) < WORTH_A_KERNEL:
        return torch.from_numpy(keys.numpy().argsort(kind="stable"))
    from ..._core.compiling import sort_by

    order = np.arange(len(keys), dtype=np.uint32)
    sort_by(keys.numpy(), order)
    return torch.from_numpy(order.astype(np.int64))


def _rows(tensor: Tensor, indices: Tensor, dtype: torch.dtype) -> Tensor:
    # Torch would wake its threads, which then spin on the cores that the kernels need next.
    if use_kernels(tensor) and tensor.dtype != torch.bfloat16:
        return torch.from_numpy(to_numpy(tensor).take(indices.numpy(), 0).astype(float, copy=False))
    return tensor.index_select(0, indices).to(dtype)
