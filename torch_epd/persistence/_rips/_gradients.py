"""The derivatives of an edge's length."""

from functools import partial

import torch
from torch import Tensor

from .._bars import SizeDerivative
from .._inputs import Clouds, EdgeLists


def length_derivative(clouds: Clouds | EdgeLists) -> SizeDerivative:
    if isinstance(clouds, EdgeLists):
        return SizeDerivative(
            lambda edges, _: [clouds.entries_between(*edges.T)], partial(_entries, clouds.source)
        )
    if clouds.is_matrix:
        return SizeDerivative(
            lambda edges, _: [clouds.rows[edges] + clouds.places[edges[:, ::-1]]],
            partial(_entries, clouds.source),
        )
    return SizeDerivative(
        lambda edges, lengths: [clouds.rows[edges], lengths],
        partial(_lengths, clouds.source.view(-1, clouds.width)),
    )


def _entries(source: Tensor, entries: Tensor) -> Tensor:
    """An edge's two entries share its gradient, which keeps a learnt matrix symmetric."""
    values = source.index_select(0, entries.flatten()).view(-1, 2)
    return (values - values.detach()).mean(1)


def _lengths(points: Tensor, edges: Tensor, lengths: Tensor) -> Tensor:
    gaps = points.index_select(0, edges[:, 0]) - points.index_select(0, edges[:, 1])
    # In units of its own length, no edge overflows when it is squared.
    ratios = torch.linalg.vector_norm(gaps / lengths[:, None], dim=1)
    return (ratios - ratios.detach()) * lengths
