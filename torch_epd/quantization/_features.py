"""The smooth kernels: differentiable stand-ins for the mass in each cell."""

import math
from functools import partial

import torch
from torch import Tensor

from .._geometry import height, power, squared_distances, squared_height
from .._runtime import sum_over_points
from ..batch import DiagramBatch
from ..batch._support import support
from ._cells import is_seeded

KERNELS = ("hard", "softmin", "gaussian", "laplace")


def smooth_features(
    batch: DiagramBatch, centroids: Tensor, bandwidths: Tensor, kernel: str, diagonal: bool
) -> Tensor:
    """(B, k) features. `bandwidths` are relative to the spacing of the (k, 2) centroids."""
    measure = support(batch, centroids.dtype)
    seeded = is_seeded(centroids)
    centroids = torch.where(seeded[:, None], centroids, 0)
    widths = bandwidths * _spacing(centroids, seeded)
    if kernel == "softmin":
        # One temperature for all, so that the cells of Definition 1 are the limit.
        width = (widths * seeded).sum() / seeded.sum().clamp(min=1)
        term, shared = partial(_shares, diagonal=diagonal), (-0.5 / width**2, seeded)
    else:
        term = partial(_bumps, laplace=kernel == "laplace")
        shared = (-1 / widths if kernel == "laplace" else -0.5 / widths**2, seeded)
    k = centroids.shape[0]
    return sum_over_points(term, measure.points, measure.masses, centroids, *shared, width=k)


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
    return (_exp(distances * rates[:, None]) * masses[:, None]).sum(-1) * seeded


def _shares(
    points: Tensor, masses: Tensor, centroids: Tensor, rate: Tensor, seeded: Tensor, diagonal: bool
) -> Tensor:
    squared = squared_distances(centroids, points.mT.contiguous().mT)
    absent = torch.zeros_like(centroids[:, :1]).masked_fill(~seeded[:, None], -math.inf)
    logits = squared * rate + absent
    lowest = torch.finfo(points.dtype).min
    rival = squared_height(points) * rate if diagonal else torch.full_like(masses, lowest)
    top = torch.maximum(logits.amax(1), rival).detach()
    odds = _exp(logits - top[:, None])
    return (odds * (masses / (odds.sum(1) + _exp(rival - top)))[:, None]).sum(-1)
