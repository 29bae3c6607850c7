"""Mass per bin under each kernel. No tensor of points × H × W is ever made."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import needs_grad, power, run_jobs, to_numpy, use_kernels
from ..batch import DiagramBatch, flat_arrays, output_dtype, show_faults, support
from ._gaussian import gaussian_images

KERNELS = ("hard", "linear", "gaussian")
JOB_SLOTS = 1 << 18


class Binning(NamedTuple):
    rows: Tensor  # (H + 1,) birth edges
    columns: Tensor  # (W + 1,) death or persistence edges
    kernel: str
    bandwidth: float | None
    persistence_power: float
    by_persistence: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0] - 1, self.columns.shape[0] - 1


def coordinates(points: Tensor, by_persistence: bool) -> Tensor:
    if not by_persistence:
        return points
    return torch.stack([points[..., 0], points[..., 1] - points[..., 0]], -1)


def histograms(batch: DiagramBatch, binning: Binning, pooled: bool) -> Tensor:
    """(B, H, W) masses or, `pooled`, their (1, H, W) sum. It may be in a wider dtype."""
    differentiable = needs_grad(batch.weights)
    if binning.kernel == "hard" and not differentiable and use_kernels(batch.points, batch.weights):
        return _compiled(batch, binning, pooled)

    smooth = binning.kernel == "gaussian"
    measure = support(batch, output_dtype(batch) if smooth else binning.rows.dtype)
    points = measure.points.detach() if binning.kernel == "hard" else measure.points
    masses = measure.masses
    if binning.persistence_power:
        masses = masses * power((points[..., 1] - points[..., 0]).abs(), binning.persistence_power)
    points = coordinates(points, binning.by_persistence)
    if smooth:
        result = gaussian_images(
            points, masses, binning.rows, binning.columns, binning.bandwidth, pooled
        )
    elif pooled:
        result = _scattered(points.flatten(0, 1)[None], masses.flatten()[None], binning)
    else:
        result = _scattered(points, masses, binning)
    return show_faults(result, measure.faulty.any() if pooled else measure.faulty)


def _compiled(batch: DiagramBatch, binning: Binning, pooled: bool) -> Tensor:
    from ._kernels.bins import add_to_bins

    count, length = batch.mask.shape
    if pooled:
        # A fixed number of partial sums, so that the result does not depend on the threads.
        slots = count * length
        parts = max(1, min(8, slots // max(JOB_SLOTS, math.prod(binning.shape))))
        bounds, step = np.arange(parts + 1) * slots // parts, 1
    else:
        bounds, step = np.arange(count + 1) * length, max(1, JOB_SLOTS // max(length, 1))
    result = np.zeros((len(bounds) - 1, *binning.shape))
    inputs = *flat_arrays(batch), to_numpy(binning.rows), to_numpy(binning.columns)
    add = partial(add_to_bins, *inputs, binning.by_persistence, binning.persistence_power)
    run_jobs(
        lambda s: add(bounds[s : s + step + 1], result[s : s + step]), range(0, len(result), step)
    )
    return torch.from_numpy(result.sum(0, keepdims=True) if pooled else result)


def _scattered(points: Tensor, masses: Tensor, binning: Binning) -> Tensor:
    height, width = binning.shape
    split = _whole if binning.kernel == "hard" else _bilinear
    total = masses.new_zeros(masses.shape[0], height * width)
    x, y = points.unbind(-1)
    masses = torch.where(_within(x, binning.rows) & _within(y, binning.columns), masses, 0)
    columns = split(y, binning.columns)
    for row, row_share in split(x, binning.rows):
        for column, column_share in columns:
            total = total.scatter_add(1, row * width + column, masses * row_share * column_share)
    return total.unflatten(1, (height, width))


def _within(values: Tensor, edges: Tensor) -> Tensor:
    return (values >= edges[0]) & (values <= edges[-1])


def _whole(values: Tensor, edges: Tensor) -> list[tuple[Tensor, Tensor | float]]:
    index = torch.bucketize(values.contiguous(), edges, right=True) - 1
    return [(index.clamp(0, edges.shape[0] - 2), 1.0)]


def _bilinear(values: Tensor, edges: Tensor) -> list[tuple[Tensor, Tensor | float]]:
    """The two nearest bin centres. Beyond the outermost centre, its bin takes all."""
    count = edges.shape[0] - 1
    position = ((values - edges[0]) * (count / (edges[-1] - edges[0])) - 0.5).clamp(0, count - 1)
    lower = position.detach().long()
    share = position - lower
    return [(lower, 1 - share), ((lower + 1).clamp(max=count - 1), share)]
