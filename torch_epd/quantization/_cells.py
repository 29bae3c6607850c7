"""The cells V_j of Definition 1, on the compiled path and on the torch path.

`centroids` is (1, k, 2) for one codebook, or (B, k, 2) for one to a diagram. A centroid that
is not seeded yet lies at infinity.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import (
    define_op,
    in_compiled_graph,
    needs_grad,
    run_slices,
    spans,
    squared_distances,
    squared_height,
    to_numpy,
    use_kernels,
    widest_dtype,
    working_dtype,
)
from ..batch import DiagramBatch, assemble, flat_arrays, output_dtype, support

SEGMENT_SLOTS = 1 << 16  # Fixed, so that sums do not depend on the number of threads.


class Members(NamedTuple):
    """The points that lie in a centroid's cell and have mass."""

    cells: Tensor  # (M,), counted through all the codebooks
    points: Tensor  # (M, 2)
    masses: Tensor  # (M,)


def assign(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Tensor:
    """(B, N) cell indices, with −1 for the diagonal cell and for slots that hold no point."""
    label = _label_op if in_compiled_graph() else _label
    return label(batch.points.detach(), batch.mask, centroids.detach(), diagonal)


def cell_masses(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Tensor:
    """(B, k) masses μ(V_j), differentiable in the weights."""
    if use_kernels(batch.points, batch.weights) and not needs_grad(batch.weights):
        return cell_sums(batch, centroids, diagonal)[..., 0].to(output_dtype(batch)).contiguous()
    masses = support(batch).masses
    columns = assign(batch, centroids, diagonal) + 1
    # Weights are added in double precision; float32 counts are exact as they are.
    dtype = masses.dtype if batch.weights is None else widest_dtype(batch.device)
    totals = masses.new_zeros(masses.shape[0], centroids.shape[1] + 1, dtype=dtype)
    return totals.scatter_add(1, columns, masses.to(dtype))[:, 1:].to(masses.dtype).contiguous()


def cell_sums(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Tensor:
    """(B, k, 3): each cell's mass, and its first moment about the centroid."""
    count, k = len(batch), centroids.shape[1]
    if use_kernels(batch.points, batch.weights):
        from ._kernels.cells import sum_segments

        points, mask, weights = flat_arrays(batch)
        codebooks, (segments, per_row) = to_numpy(centroids.double()), _segments(batch, centroids)
        sums = np.zeros((len(segments), k, 3))
        run_slices(
            lambda s: sum_segments(
                points, mask, weights, segments[s], codebooks, diagonal, sums[s]
            ),
            len(segments),
            len(mask) * (k + 8),
        )
        return torch.from_numpy(sums if per_row == 1 else sums.reshape(count, per_row, k, 3).sum(1))

    dtype = widest_dtype(batch.device)
    anchors = torch.nn.functional.pad(centroids.to(dtype), (0, 0, 1, 0)).expand(count, -1, -1)
    totals = anchors.new_zeros(count, k + 1, 3)
    for span in spans(batch.mask.shape[1], 16 * count, batch.device):
        piece = _columns(batch, span)
        measure = support(piece, dtype)
        columns = (assign(piece, centroids, diagonal) + 1)[..., None]
        offsets = measure.points - anchors.gather(1, columns.expand(-1, -1, 2))
        terms = torch.nn.functional.pad(offsets, (1, 0), value=1) * measure.masses[..., None]
        totals.scatter_add_(1, columns.expand(-1, -1, 3), terms)
    return totals[:, 1:]


def members(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Members:
    labels = assign(batch, centroids, diagonal)
    inside = labels >= 0 if batch.weights is None else (labels >= 0) & (batch.weights > 0)
    slots = inside.flatten().nonzero()[:, 0]
    cells = labels.flatten().index_select(0, slots)
    if len(centroids) > 1:
        cells += slots // labels.shape[1] * centroids.shape[1]
    points = batch.points.flatten(0, 1).index_select(0, slots).to(widest_dtype(batch.device))
    if batch.weights is None:
        return Members(cells, points, points.new_ones(len(slots)))
    return Members(cells, points, batch.weights.flatten().index_select(0, slots).to(points.dtype))


def cell_means(centroids: Tensor, sums: Tensor) -> Tensor:
    """Each cell's centre of mass, or its centroid if it is empty."""
    masses = sums[..., :1]
    return centroids + torch.where(masses > 0, sums[..., 1:] / masses, 0)


def is_seeded(centroids: Tensor) -> Tensor:
    return centroids[..., 0] != math.inf


def placed_only(centroids: Tensor) -> Tensor:
    """The centroids, with the unseeded ones at the origin: finite, and of no mass."""
    return torch.where(is_seeded(centroids)[..., None], centroids, 0)


def _label(points: Tensor, mask: Tensor, centroids: Tensor, diagonal: bool) -> Tensor:
    batch = assemble(points, mask)
    k = centroids.shape[1]
    if use_kernels(points, mask, centroids):
        from ._kernels.cells import label_segments

        flat, real, _ = flat_arrays(batch)
        codebooks, (segments, _) = to_numpy(centroids.double()), _segments(batch, centroids)
        labels = np.full(len(real), -1, np.int64)
        run_slices(
            lambda s: label_segments(flat, real, segments[s], codebooks, diagonal, labels),
            len(segments),
            len(real) * (k + 8),
        )
        return torch.from_numpy(labels).reshape(mask.shape)

    dtype = working_dtype(points, centroids)
    # `min` returns the first of equals, and Definition 1 wants the last.
    reversed_centroids = centroids.to(dtype).flip(1)
    pieces = []
    for span in spans(mask.shape[1], mask.shape[0] * k, points.device):
        piece = points[:, span].to(dtype)
        nearest, index = squared_distances(piece, reversed_centroids).min(-1)
        heights = squared_height(piece)
        # A NaN or an infinite coordinate fails the first comparison.
        inside = (nearest < (heights if diagonal else math.inf)) & (piece[..., 0] != piece[..., 1])
        pieces.append(torch.where(inside & mask[:, span], k - 1 - index, -1))
    return torch.cat(pieces, 1)


_label_op = define_op(
    "label_cells",
    "(Tensor points, Tensor mask, Tensor centroids, bool diagonal) -> Tensor",
    lambda *inputs: _label(*inputs).contiguous(),
    lambda points, mask, centroids, diagonal: mask.new_empty(mask.shape, dtype=torch.long),
)


def _columns(batch: DiagramBatch, span: slice) -> DiagramBatch:
    weights = None if batch.weights is None else batch.weights[:, span]
    return assemble(batch.points[:, span], batch.mask[:, span], weights)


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
