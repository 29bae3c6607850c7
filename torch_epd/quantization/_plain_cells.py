"""Cells in plain torch, in few ops and with no read of the device.

Each point is worked on in its own dtype. Sums run over short blocks in that dtype, and only the
blocks' totals are widened. No point is cleaned first: a NaN or an infinite coordinate fails the
comparison that admits it to a cell, and so lands in a spare column that is dropped.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import in_two_parts, minus, spans, squared_height, widest_dtype, working_dtype
from ..batch import DiagramBatch

BLOCK = 256  # Points in a partial sum.


class Prepared(NamedTuple):
    """All that does not depend on the centroids."""

    coordinates: Tensor  # (B, 2, N)
    bounds: Tensor  # (B, N): a point is in a cell if its squared distance is under this.
    weights: Tensor | None

    @staticmethod
    def of(batch: DiagramBatch, diagonal: bool) -> "Prepared":
        points = batch.points.detach().to(working_dtype(batch.points))
        bounds = (
            squared_height(points)
            if diagonal
            else (points[..., 1] - points[..., 0]).abs() * math.inf
        )
        weights = batch.weights
        if weights is not None:
            weights = weights.to(working_dtype(points, weights))
        return Prepared(points.mT, bounds * batch.mask, weights)

    def columns(self, span: slice) -> "Prepared":
        weights = None if self.weights is None else self.weights[:, span]
        return Prepared(self.coordinates[..., span], self.bounds[:, span], weights)


class Blocks(NamedTuple):
    """For each point, where its block's k + 1 columns are. The first of those is the spare."""

    spare: Tensor
    last: Tensor

    @staticmethod
    def of(length: int, k: int, device: torch.device) -> "Blocks":
        spare = torch.arange(length, device=device) // BLOCK * (k + 1)
        return Blocks(spare, spare + k)


class Nearest(NamedTuple):
    span: slice
    inside: Tensor  # (B, n)
    from_last: Tensor  # (B, n): the nearest centroid, counted from the last.
    offsets: Tensor  # (B, 2, k, n), from the centroids in that order.


def labels(points: Prepared, centroids: Tensor) -> Tensor:
    top = centroids.shape[1] - 1
    return _joined(
        [torch.where(x.inside, top - x.from_last, -1) for x in _nearest(points, centroids)]
    )


def masses(points: Prepared, centroids: Tensor) -> Tensor:
    """(B, k), differentiable in the weights. Counts are exact without blocks."""
    (count, length), k, device = points.bounds.shape, centroids.shape[1], centroids.device
    columns = _joined([(k - x.from_last) * x.inside for x in _nearest(points, centroids)])
    if points.weights is None:
        ones = points.bounds.new_ones(()).expand(count, length)
        return points.bounds.new_zeros(count, k + 1).scatter_add(1, columns, ones)[:, 1:]
    # One block to spare, so that a compiled graph has no special case for a single one.
    blocks, starts = length // BLOCK + 2, torch.arange(length, device=device) // BLOCK * (k + 1)
    parts = points.weights.new_zeros(count, blocks * (k + 1)).scatter_add(
        1, columns + starts, points.weights
    )
    return parts.view(count, blocks, k + 1)[..., 1:].sum(1, dtype=widest_dtype(device))


def sums(points: Prepared, centroids: Tensor, blocks: Blocks) -> Tensor:
    (count, length), k = points.bounds.shape, centroids.shape[1]
    like = points.bounds if points.weights is None else points.weights
    parts = like.new_zeros(count, 3, length // BLOCK + 1, k + 1)
    # torch 2.8 cannot pad an empty tensor.
    for span, inside, from_last, offsets in _nearest(points, centroids) if count * length else ():
        spare, last = (column[:length][span] for column in blocks)
        columns = torch.where(inside, last - from_last, spare)[:, None].expand(-1, 3, -1)
        own = offsets.gather(2, from_last[:, None, None].expand(-1, 2, -1, -1))[:, :, 0]
        terms = torch.nn.functional.pad(own, (0, 0, 1, 0), value=1)
        if points.weights is not None:
            terms = terms * points.weights[:, None, span].detach()
        parts.flatten(2).scatter_add_(2, columns, terms)
    return parts[..., 1:].sum(2, dtype=widest_dtype(like.device)).mT


def _nearest(points: Prepared, centroids: Tensor) -> Iterator[Nearest]:
    # `min` returns the first of equals, and Definition 1 wants the last.
    parts = in_two_parts(centroids.detach().flip(1).mT[..., None], points.bounds.dtype)
    (count, length), device = points.bounds.shape, centroids.device
    for span in spans(length, 2 * count * centroids.shape[1], device):
        offsets = minus(points.coordinates[:, :, None, span], parts)
        dx, dy = offsets.unbind(1)
        squared, from_last = torch.addcmul(dx * dx, dy, dy).min(1)
        yield Nearest(span, squared < points.bounds[:, span], from_last, offsets)


def _joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)
