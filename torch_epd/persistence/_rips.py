"""Vietoris–Rips persistence."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from ..batch import DiagramBatch
from ._pipeline import as_clouds, compute_persistence, diagrams_of


def rips_diagrams(
    clouds: Any, dim: int = 1, *, max_edge_length: float = math.inf, progress: bool = True
) -> DiagramBatch:
    """Vietoris–Rips diagrams of point clouds. Values are edge lengths, as in GUDHI and ripser.

    Gradients reach the clouds. Time and memory grow at least with the square of a cloud's size.

    Args:
        clouds: One (n, d) cloud, a (B, n, d) array, or a list of clouds of any sizes.
        dim: The homology degree. Degree 0 includes the bar (0, inf).
        max_edge_length: Where the filtration stops. Bars alive there die at inf.
        progress: Show a bar if the work is long.

    >>> import torch
    >>> import torch_epd as epd
    >>> square = torch.tensor([[0.0, 0.0], [2.0, 0.0], [2.0, 2.0], [0.0, 2.0]])
    >>> epd.rips_diagrams(square).unbind()
    [tensor([[2.0000, 2.8284]])]
    """
    dim = checks.integer("dim", dim, minimum=0)
    if max_edge_length != math.inf:
        checks.non_negative("max_edge_length", max_edge_length)
    find = partial(_critical_edges, dim=dim, limit=max_edge_length)
    return diagrams_of(as_clouds(clouds), find, _lengths, "Rips diagrams" if progress else None)


def _critical_edges(cloud: np.ndarray, dim: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 2) vertices of the edges that begin bars, and of those that end them.

    Edges enter at their rank in place of their length. A value in the diagram then names its
    edge, even among ties and after edge collapses, which keep the values but not the cells.
    """
    import gudhi
    from scipy.spatial.distance import pdist, squareform

    if len(cloud) == 0:
        return np.empty((0, 2), np.int64), np.empty((0, 2), np.int64)
    lengths = pdist(cloud)
    order = np.argsort(lengths, kind="stable")
    ranks = np.empty(len(order))
    ranks[order] = np.arange(1, len(order) + 1)
    # Rank 0 stands for a vertex: an edge from one point to itself.
    lengths = np.concatenate([[0], lengths[order]])
    edges = np.concatenate([[(0, 0)], np.column_stack(np.triu_indices(len(cloud), 1))[order]])

    matrix = squareform(ranks)
    # Once one point is joined to all, the complex is a cone and nothing more happens.
    last = min(np.searchsorted(lengths, limit, side="right") - 1, matrix.max(1).min())
    tree = gudhi.SimplexTree.create_from_array(matrix, max_filtration=float(last))
    if dim > 0:
        tree.collapse_edges(nb_iterations=dim)
        tree.expansion(dim + 1)
    compute_persistence(tree, dim)

    bars = tree.persistence_intervals_in_dimension(dim).reshape(-1, 2)
    finite = bars[bars[:, 1] < math.inf].astype(np.int64)
    finite = finite[lengths[finite[:, 0]] < lengths[finite[:, 1]]]
    endless = bars[bars[:, 1] == math.inf, 0].astype(np.int64)
    return edges[np.concatenate([finite[:, 0], endless])], edges[finite[:, 1]]


def _lengths(cloud: Tensor, ends: tuple[np.ndarray, np.ndarray]) -> tuple[Tensor, Tensor]:
    births, deaths = (
        torch.linalg.vector_norm(cloud[edges[:, 0]] - cloud[edges[:, 1]], dim=-1) for edges in ends
    )
    return births, deaths
