"""The smooth kernels on the CPU. Torch still serves tangents and higher derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...._core import cast, evaluate_fused, needs_grad, run_slices, to_numpy
from ....batch import DiagramBatch, assemble
from .. import in_torch

NO_WEIGHTS = np.empty((0, 0))


def spacing(centroids: Tensor) -> Tensor:
    from ._kernels.features import find_spacing

    given = to_numpy(centroids)
    gaps = np.empty(len(given))
    find_spacing(given.astype(np.float64), gaps)
    values = cast(torch.from_numpy(gaps), centroids.dtype)
    if not needs_grad(centroids):
        return values
    # The kernel's values stand, so they are the same with gradients and without.
    moving = in_torch.spacing(centroids)
    return values + (moving - moving.detach())


def smooth_features(
    batch: DiagramBatch, centroids: Tensor, rates: Tensor, kernel: str, diagonal: bool
) -> Tensor:
    """A batch on the host was checked as it came in."""
    # Copies, as the caller may change the batch before backward.
    inputs = [batch.points.to(centroids.dtype, copy=True), centroids, rates]
    if batch.weights is not None:
        inputs.append(batch.weights.to(centroids.dtype, copy=True))
    return evaluate_fused(_Features(batch.mask.clone(), kernel, diagonal), *inputs)


@dataclass(frozen=True)
class _Features:
    """A function of the points, the centroids, their rates, and the weights if there are any."""

    mask: Tensor
    kernel: str
    diagonal: bool

    def in_torch(self, *inputs: Tensor) -> Tensor:
        points, centroids, rates, *weights = inputs
        batch = assemble(points, self.mask, *weights)
        return in_torch.smooth_features(batch, centroids, rates, self.kernel, self.diagonal)

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        from ._kernels.features import forward

        points, centroids, *_ = inputs
        features = np.zeros((len(points), len(centroids)))
        self._launch(forward, inputs, features)
        if np.count_nonzero(np.isnan(centroids)):
            features[:] = np.nan
        return features

    def backward(self, upstream: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        from ._kernels.features import backward

        count, length = self.mask.shape
        by_point = np.zeros((count, 3, length))
        by_centroid = np.zeros((*upstream.shape, 3))
        self._launch(backward, inputs, upstream, by_point, by_centroid)
        shared = by_centroid.sum(0)
        gradients = [by_point[:, :2].swapaxes(1, 2), shared[:, :2], shared[:, 2], by_point[:, 2]]
        return gradients[: len(inputs)]

    def _launch(
        self, kernel: Callable[..., None], inputs: tuple[np.ndarray, ...], *outputs: np.ndarray
    ) -> None:
        from ._kernels.features import Form, Measures, new_room

        points, centroids, rates, *given = inputs
        mask = to_numpy(self.mask)
        weights = given[0].astype(np.float64, copy=False) if given else NO_WEIGHTS
        form = Form(self.kernel == "laplace", self.kernel == "softmin", self.diagonal)
        shared = centroids.astype(np.float64), rates.astype(np.float64), form

        def job(some: slice) -> None:
            measures = Measures(points[some], mask[some], weights[some])
            kernel(measures, *shared, *new_room(len(rates)), *[x[some] for x in outputs])

        run_slices(job, len(points), 8 * mask.size * len(rates))
