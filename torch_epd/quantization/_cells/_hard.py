"""The cells V_j of Definition 1: which a point is in, and what each holds.

`centroids` is (1, k, 2) for one codebook, or (B, k, 2) for one to a diagram.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import cast, define_op, in_compiled_graph
from ...batch import DiagramBatch, assemble, output_dtype
from .._backends import CellFinder, backend_for, cell_finder, masses_by_label


class Members(NamedTuple):
    """The points that lie in a centroid's cell and have mass."""

    cells: Tensor  # (M,), counted through all the codebooks
    points: Tensor  # (M, 2)
    masses: Tensor  # (M,)


def members_of(finder: CellFinder, centroids: Tensor) -> Members:
    return members_by_label(finder.batch, finder.labels(centroids), centroids)


def members_by_label(batch: DiagramBatch, labels: Tensor, centroids: Tensor) -> Members:
    dtype = output_dtype(batch)
    inside = labels >= 0 if batch.weights is None else (labels >= 0) & (batch.weights > 0)
    slots = inside.flatten().nonzero()[:, 0]
    cells = labels.flatten().index_select(0, slots)
    if len(centroids) > 1:
        cells += slots // labels.shape[1] * centroids.shape[1]
    points = batch.points.flatten(0, 1).index_select(0, slots).to(dtype)
    if batch.weights is None:
        return Members(cells, points, points.new_ones(len(slots)))
    return Members(cells, points, batch.weights.flatten().index_select(0, slots).to(dtype))


def assign(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Tensor:
    """(B, N) cell indices, with −1 for the diagonal cell and for slots that hold no point."""
    label = _label_op if _calls_kernels_from_a_graph(batch) else _label
    return label(batch.points.detach(), batch.mask, centroids.detach(), diagonal)


def cell_masses(batch: DiagramBatch, centroids: Tensor, diagonal: bool) -> Tensor:
    """(B, k) masses μ(V_j), differentiable in the weights. NaN for a faulty diagram."""
    if _calls_kernels_from_a_graph(batch):
        masses = masses_by_label(batch, assign(batch, centroids, diagonal), centroids)
    else:
        masses = cell_finder(batch, centroids.shape[1], diagonal).masses(centroids)
    return cast(masses, output_dtype(batch))


def _calls_kernels_from_a_graph(batch: DiagramBatch) -> bool:
    """On any other device, plain torch lets the compiler write one fused kernel."""
    return in_compiled_graph() and batch.points.is_cpu


def _label(points: Tensor, mask: Tensor, centroids: Tensor, diagonal: bool) -> Tensor:
    backend = backend_for(points, mask, centroids)
    finder = backend.cell_finder(assemble(points, mask), centroids.shape[1], diagonal)
    return finder.labels(centroids)


_label_op = define_op(
    "label_cells",
    "(Tensor points, Tensor mask, Tensor centroids, bool diagonal) -> Tensor",
    lambda *inputs: _label(*inputs).contiguous(),
    lambda points, mask, centroids, diagonal: mask.new_empty(mask.shape, dtype=torch.long),
)
