"""The smooth kernels: differentiable stand-ins for the mass in each cell."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core import (
    evaluate_fused,
    height,
    power,
    run_slices,
    squared_distances,
    squared_height,
    sum_over_points,
    to_numpy,
)
from ..batch import DiagramBatch, support
from ._centroids import is_seeded, placed_only

KERNELS = ("hard", "softmin", "gaussian", "laplace")


def smooth_features(
    batch: DiagramBatch, centroids: Tensor, bandwidths: Tensor, kernel: str, diagonal: bool
) -> Tensor:
    """(B, k) features. `bandwidths` are relative to the spacing of the (k, 2) centroids."""
    measure = support(batch, centroids.dtype)
    seeded = is_seeded(centroids)
    centroids = placed_only(centroids)
    widths = bandwidths * _spacing(centroids, seeded)
    if kernel == "softmin":
        # One temperature for all, so that the cells of Definition 1 are the limit.
        shares = torch.where(seeded.any(), seeded, True)
        widths = ((widths * shares).sum() / shares.sum()).expand_as(widths)
    rates = -1 / widths if kernel == "laplace" else -0.5 / widths**2
    paths = Features(kernel, diagonal, seeded)
    return evaluate_fused(paths, measure.points, measure.masses, centroids, rates)


def _spacing(centroids: Tensor, seeded: Tensor) -> Tensor:
    """The gap to the nearest centroid elsewhere or, with none, to the diagonal."""
    squared = squared_distances(centroids, centroids)
    nearest = torch.where(seeded & (squared > 0), squared, math.inf).amin(1)
    lone = nearest == math.inf
    gaps = torch.where(lone, height(centroids), torch.where(lone, 1, nearest).sqrt())
    return torch.where(gaps > 0, gaps, 1)


def _exp(exponents: Tensor) -> Tensor:
    """`exp`, flushed to zero where it nears the subnormal numbers, which are very slow."""
    floor = math.log(torch.finfo(exponents.dtype).tiny) * 0.75
    return torch.nn.functional.threshold(exponents.clamp(min=floor - 1).exp(), math.exp(floor), 0)


def _bumps(
    points: Tensor, masses: Tensor, centroids: Tensor, rates: Tensor, seeded: Tensor, laplace: bool
) -> Tensor:
    # (B, k, N), so that the long axis is the contiguous one.
    squared = squared_distances(centroids, points.mT.contiguous().mT)
    distances = power(squared, 0.5) if laplace else squared
    return (_exp(distances * rates) * masses[:, None]).sum(-1) * seeded


def _shares(
    points: Tensor, masses: Tensor, centroids: Tensor, rates: Tensor, seeded: Tensor, diagonal: bool
) -> Tensor:
    squared = squared_distances(centroids, points.mT.contiguous().mT)
    logits = squared * rates + torch.zeros_like(rates).masked_fill(~seeded[:, None], -math.inf)
    lowest = torch.finfo(points.dtype).min
    rival = (
        (squared_height(points) * rates[0]).clamp(min=lowest)
        if diagonal
        else torch.full_like(masses, lowest)
    )
    top = torch.maximum(logits.amax(1), rival).detach()
    odds = _exp(logits - top[:, None])
    return (odds * (masses / (odds.sum(1) + _exp(rival - top)))[:, None]).sum(-1)


@dataclass(frozen=True)
class Features:
    """A function of points, masses, centroids, and the rates that multiply distances."""

    kernel: str
    diagonal: bool
    seeded: Tensor

    def in_torch(self, *inputs: Tensor) -> Tensor:
        points, masses, centroids, rates = inputs
        if self.kernel == "softmin":
            term = partial(_shares, diagonal=self.diagonal)
        else:
            term = partial(_bumps, laplace=self.kernel == "laplace")
        shared = centroids, rates[:, None], self.seeded
        return sum_over_points(term, points, masses, *shared, width=centroids.shape[0])

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        from ._kernels.features import forward

        features = np.zeros((len(inputs[0]), len(self.seeded)))
        self._launch(forward, *inputs, features)
        return features

    def backward(self, upstream: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        from ._kernels.features import backward

        count, length = inputs[1].shape
        by_point, by_centroid = np.zeros((count, 3, length)), np.zeros((count, len(self.seeded), 3))
        self._launch(backward, *inputs, upstream, by_point, by_centroid)
        shared = by_centroid.sum(0)
        return [by_point[:, :2].swapaxes(1, 2), by_point[:, 2], shared[:, :2], shared[:, 2]]

    def _launch(self, kernel: Callable[..., None], *arrays: np.ndarray) -> None:
        from ._kernels.features import Form

        points, masses, centroids, rates, *rest = arrays
        centroids = np.where(to_numpy(self.seeded)[:, None], centroids.astype(np.float64), np.inf)
        form = Form(self.kernel == "laplace", self.kernel == "softmin", self.diagonal)
        shared = centroids, rates.astype(np.float64), form
        run_slices(
            lambda s: kernel(points[s], masses[s], *shared, *(x[s] for x in rest)),
            len(points),
            8 * masses.size * len(rates),
        )
