"""Cells on the CPU, by the compiled kernels."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...._core import needs_grad, run_slices, to_floats
from ....batch import DiagramBatch, flat_arrays, output_dtype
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
        self._count, self._length = batch.mask.shape
        self._per_diagram = max(1, math.ceil(self._length / SEGMENT_SLOTS))

    def columns(self, span: slice) -> CellFinder:
        return _Finder(columns_of(self.batch, span), self._k, self._diagonal)

    def labels(self, centroids: Tensor) -> Tensor:
        from ._kernels.cells import label_segments

        points, mask, _ = flat_arrays(self.batch)
        labels = np.full(len(mask), -1, np.int64)
        self._launch(label_segments, (points.ravel(), mask), _codebooks(centroids), labels)
        return torch.from_numpy(labels).reshape(self.batch.mask.shape)

    def masses(self, centroids: Tensor) -> Tensor:
        if needs_grad(self.batch.weights):
            return masses_by_label(self.batch, self.labels(centroids.detach()), centroids)
        codebooks = _codebooks(centroids)
        is_single = output_dtype(self.batch) == torch.float32
        masses = self._sums(codebooks)[..., 0].astype(np.float32 if is_single else np.float64)
        if np.count_nonzero(np.isnan(codebooks)):
            masses[:] = np.nan
        return torch.from_numpy(masses)

    def sums(self, centroids: Tensor) -> Tensor:
        return torch.from_numpy(self._sums(_codebooks(centroids)))

    def _sums(self, codebooks: np.ndarray) -> np.ndarray:
        from ._kernels.cells import sum_segments

        points, mask, weights = flat_arrays(self.batch)
        sums = np.empty((self._count * self._per_diagram, self._k, 3))
        self._launch(sum_segments, (points.ravel(), mask, weights), codebooks, sums)
        if self._per_diagram > 1:
            return sums.reshape(self._count, self._per_diagram, self._k, 3).sum(1)
        return sums

    def _launch(
        self,
        kernel: Callable[..., None],
        inputs: tuple[np.ndarray, ...],
        codebooks: np.ndarray,
        output: np.ndarray,
    ) -> None:
        from ._kernels.cells import Segments, new_block

        segments = Segments(self._length, SEGMENT_SLOTS, self._per_diagram)
        total = self._count * self._per_diagram

        def job(some: slice) -> None:
            span = some.start, min(some.stop, total)
            kernel(*inputs, segments, span, codebooks, self._diagonal, new_block(), output)

        run_slices(job, total, self._count * self._length * (self._k + LOADING_WORK))


def _codebooks(centroids: Tensor) -> np.ndarray:
    return to_floats(centroids).astype(np.float64, copy=False)
