"""Cells on the CPU, by the compiled kernels."""

import numpy as np
import torch
from torch import Tensor

from .._core import run_slices, to_numpy
from ..batch import DiagramBatch, flat_arrays

SEGMENT_SLOTS = 1 << 16  # Fixed, so that sums do not depend on the number of threads.


def labels(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Tensor:
    from ._kernels.cells import label_segments

    points, mask, _ = flat_arrays(batch)
    codebooks, (segments, _) = to_numpy(centroids.double()), _segments(batch, centroids)
    result = np.full(len(mask), -1, np.int64)
    run_slices(
        lambda s: label_segments(points, mask, segments[s], codebooks, diagonal, result),
        len(segments),
        len(mask) * (centroids.shape[1] + 8),
    )
    return torch.from_numpy(result).reshape(batch.mask.shape)


def sums(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Tensor:
    from ._kernels.cells import sum_segments

    (points, mask, weights), k = flat_arrays(batch), centroids.shape[1]
    codebooks, (segments, per_row) = to_numpy(centroids.double()), _segments(batch, centroids)
    parts = np.zeros((len(segments), k, 3))
    run_slices(
        lambda s: sum_segments(points, mask, weights, segments[s], codebooks, diagonal, parts[s]),
        len(segments),
        len(mask) * (k + 8),
    )
    return torch.from_numpy(
        parts if per_row == 1 else parts.reshape(len(batch), per_row, k, 3).sum(1)
    )


def _segments(batch: DiagramBatch, centroids: Tensor) -> tuple[np.ndarray, int]:
    """(start, stop, codebook) runs of flat slots, and how many of them make a diagram."""
    count, length = batch.mask.shape
    starts = np.arange(0, max(1, length), SEGMENT_SLOTS)
    rows = np.arange(count)[:, None]
    segments = np.empty((count, len(starts), 3), np.int64)
    segments[..., 0] = rows * length + starts
    segments[..., 1] = rows * length + np.minimum(starts + SEGMENT_SLOTS, length)
    segments[..., 2] = rows if len(centroids) > 1 else 0
    return segments.reshape(-1, 3), len(starts)
