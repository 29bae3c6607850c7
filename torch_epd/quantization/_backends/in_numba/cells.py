"""Cells on the CPU, by the compiled kernels."""

import numpy as np
import torch
from torch import Tensor

from ...._core import needs_grad, run_slices, to_floats
from ....batch import DiagramBatch, flat_arrays
from .._batches import columns_of, masses_by_label
from .._protocol import CellFinder

SEGMENT_SLOTS = 1 << 16  # Fixed, so that sums do not depend on the number of threads.
LOADING_WORK = 8  # Loading a point costs about as much as this many centroids do.


def cell_finder(batch: DiagramBatch, k: int, diagonal: bool) -> CellFinder:
    return _Finder(batch, k, diagonal)


class _Finder:
    def __init__(self, batch: DiagramBatch, k: int, diagonal: bool) -> None:
        self.batch = batch
        self._k = k
        self._diagonal = diagonal

    def columns(self, span: slice) -> CellFinder:
        return _Finder(columns_of(self.batch, span), self._k, self._diagonal)

    def labels(self, centroids: Tensor) -> Tensor:
        from ._kernels.cells import label_segments, new_block

        points, mask, _ = flat_arrays(self.batch)
        codebooks = _codebooks(centroids)
        segments, _ = _segments(self.batch, len(codebooks))
        labels = np.full(len(mask), -1, np.int64)

        def job(some: slice) -> None:
            shared = codebooks, self._diagonal, new_block()
            label_segments(points.ravel(), mask, segments[some], *shared, labels)

        run_slices(job, len(segments), len(mask) * (self._k + LOADING_WORK))
        return torch.from_numpy(labels).reshape(self.batch.mask.shape)

    def masses(self, centroids: Tensor) -> Tensor:
        if needs_grad(self.batch.weights):
            return masses_by_label(self.batch, self.labels(centroids.detach()), centroids)
        codebooks = _codebooks(centroids)
        masses = self._sums(codebooks)[..., 0].copy()
        if np.count_nonzero(np.isnan(codebooks)):
            masses[:] = np.nan
        return torch.from_numpy(masses)

    def sums(self, centroids: Tensor) -> Tensor:
        return torch.from_numpy(self._sums(_codebooks(centroids)))

    def _sums(self, codebooks: np.ndarray) -> np.ndarray:
        from ._kernels.cells import new_block, sum_segments

        points, mask, weights = flat_arrays(self.batch)
        segments, per_diagram = _segments(self.batch, len(codebooks))
        sums = np.empty((len(segments), self._k, 3))

        def job(some: slice) -> None:
            shared = codebooks, self._diagonal, new_block()
            sum_segments(points.ravel(), mask, weights, segments[some], *shared, sums[some])

        run_slices(job, len(segments), len(mask) * (self._k + LOADING_WORK))
        if per_diagram > 1:
            return sums.reshape(len(self.batch), per_diagram, self._k, 3).sum(1)
        return sums


def _codebooks(centroids: Tensor) -> np.ndarray:
    return to_floats(centroids).astype(np.float64, copy=False)


def _segments(batch: DiagramBatch, codebooks: int) -> tuple[np.ndarray, int]:
    """(start, stop, codebook) runs of flat slots, and how many of them make a diagram."""
    count, length = batch.mask.shape
    starts = range(0, max(1, length), SEGMENT_SLOTS)
    of_the_first = np.array([(start, min(start + SEGMENT_SLOTS, length), 0) for start in starts])
    if count == 1:
        return of_the_first, len(starts)
    shifts = np.arange(count)[:, None, None] * np.array([length, length, int(codebooks > 1)])
    return (shifts + of_the_first).reshape(-1, 3), len(starts)
