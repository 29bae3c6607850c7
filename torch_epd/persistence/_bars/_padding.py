"""From bars that lie item after item on the host, to padded tensors on a device."""

import numpy as np
import torch
from torch import Tensor

from ..._core import all_true, to_device

NO_CELL = -1


def mask_of(counts: np.ndarray) -> np.ndarray:
    if len(counts) == 1:
        return all_true((1, counts[0]))
    return np.arange(counts.max(initial=0)) < counts[:, None]


def padded(pairs: np.ndarray, mask: np.ndarray, filler: int = 0) -> np.ndarray:
    if len(pairs) == mask.size:
        return pairs.reshape(*mask.shape, 2).copy()
    result = np.full((*mask.shape, 2), filler, pairs.dtype)
    both = f"c{2 * pairs.itemsize}"  # As one complex number, a pair takes NumPy's quick path.
    result.view(both)[..., 0][mask] = np.ascontiguousarray(pairs).view(both)[:, 0]
    return result


def upload(device: torch.device, groups: list[list[np.ndarray]]) -> list[list[Tensor]]:
    tensors = iter(to_device(device, *(array for group in groups for array in group)))
    return [[next(tensors) for _ in group] for group in groups]
