"""The cells V_j of Definition 1, on the compiled path and on the torch path.

`centroids` is (1, k, 2) for one codebook, or (B, k, 2) for one to a diagram.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import define_op, in_compiled_graph, needs_grad, use_kernels
from ..batch import DiagramBatch, assemble, output_dtype
from . import _compiled_cells, _plain_cells
from ._plain_cells import Blocks, Prepared


class Members(NamedTuple):
    """The points that lie in a centroid's cell and have mass."""

    cells: Tensor  # (M,), counted through all the codebooks
    points: Tensor  # (M, 2)
    masses: Tensor  # (M,)


class Sites:
    """A batch that is to be sorted into k cells many times. What can be is computed once."""

    def __init__(self, batch: DiagramBatch, k: int, diagonal: bool) -> None:
        self.batch, self._diagonal = batch, diagonal
        self._plain: tuple[Prepared, Blocks] | None = None
        if not use_kernels(batch.points, batch.weights):
            self._plain = (
                Prepared.of(batch, diagonal),
                Blocks.of(batch.mask.shape[1], k, batch.device),
            )

    def columns(self, span: slice) -> "Sites":
        part, batch = object.__new__(Sites), self.batch
        weights = None if batch.weights is None else batch.weights[:, span]
        part.batch = assemble(batch.points[:, span], batch.mask[:, span], weights)
        part._diagonal = self._diagonal
        part._plain = self._plain and (self._plain[0].columns(span), self._plain[1])
        return part

    def sums(self, centroids: Tensor) -> Tensor:
        """(B, k, 3), in the widest dtype: each cell's mass, and its moment about the centroid."""
        if self._plain is None:
            return _compiled_cells.sums(self.batch, centroids, self._diagonal)
        return _plain_cells.sums(self._plain[0], centroids, self._plain[1])

    def members(self, centroids: Tensor) -> Members:
        batch, dtype = self.batch, output_dtype(self.batch)
        if self._plain is None:
            labels = _compiled_cells.labels(batch, centroids, self._diagonal)
        else:
            labels = _plain_cells.labels(self._plain[0], centroids)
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
    """(B, k) masses μ(V_j), differentiable in the weights."""
    dtype, k = output_dtype(batch), centroids.shape[1]
    compiled = use_kernels(batch.points, batch.weights)
    if compiled and not needs_grad(batch.weights):
        masses = _compiled_cells.sums(batch, centroids, diagonal)[..., 0]
    elif compiled or _calls_kernels_from_a_graph(batch):
        columns = assign(batch, centroids, diagonal) + 1
        weights = (batch.mask if batch.weights is None else batch.weights).double()
        masses = weights.new_zeros(columns.shape[0], k + 1).scatter_add(1, columns, weights)[:, 1:]
    else:
        masses = _plain_cells.masses(Prepared.of(batch, diagonal), centroids)
    return masses.to(dtype)


def _calls_kernels_from_a_graph(batch: DiagramBatch) -> bool:
    """On any other device, plain torch lets the compiler write one fused kernel."""
    return in_compiled_graph() and batch.points.is_cpu


def _label(points: Tensor, mask: Tensor, centroids: Tensor, diagonal: bool) -> Tensor:
    if use_kernels(points, mask, centroids):
        return _compiled_cells.labels(assemble(points, mask), centroids, diagonal)
    return _plain_cells.labels(Prepared.of(assemble(points, mask), diagonal), centroids)


_label_op = define_op(
    "label_cells",
    "(Tensor points, Tensor mask, Tensor centroids, bool diagonal) -> Tensor",
    lambda *inputs: _label(*inputs).contiguous(),
    lambda points, mask, centroids, diagonal: mask.new_empty(mask.shape, dtype=torch.long),
)
