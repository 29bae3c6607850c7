"""Čech persistence, through the alpha complex."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import checks, needs_grad, power
from ..batch import DiagramBatch
from ._pipeline import as_clouds, compute_persistence, diagrams_of


class Critical(NamedTuple):
    """One end of each bar: its radius and, if wanted, the simplex whose circumsphere has it."""

    radii: np.ndarray
    simplices: list[list[int]]


def cech_diagrams(clouds: Any, dim: int = 1, *, progress: bool = True) -> DiagramBatch:
    """Čech diagrams of point clouds. Values are radii, the square roots of GUDHI's alpha values.

    Gradients reach the clouds. They are exact wherever a small move keeps the pairing of cells.

    Args:
        clouds: One (n, d) cloud, a (B, n, d) array, or a list of clouds of any sizes.
        dim: The homology degree. Degree 0 includes the bar (0, inf).
        progress: Show a bar if the work is long.

    >>> import torch
    >>> import torch_epd as epd
    >>> square = torch.tensor([[0.0, 0.0], [2.0, 0.0], [2.0, 2.0], [0.0, 2.0]])
    >>> epd.cech_diagrams(square).unbind()
    [tensor([[1.0000, 1.4142]])]
    """
    dim = checks.integer("dim", dim, minimum=0)
    tensors = as_clouds(clouds)
    find = partial(_critical_cells, dim=dim, with_simplices=needs_grad(*tensors))
    return diagrams_of(tensors, find, _evaluate, "Čech diagrams" if progress else None)


def _critical_cells(cloud: np.ndarray, dim: int, with_simplices: bool) -> list[Critical]:
    import gudhi

    tree = gudhi.AlphaComplex(points=cloud).create_simplex_tree()
    compute_persistence(tree, dim)
    if not with_simplices:
        bars = np.sqrt(tree.persistence_intervals_in_dimension(dim).reshape(-1, 2))
        finite = bars[:, 1] < math.inf
        births = np.concatenate([bars[finite, 0], bars[~finite, 0]])
        return [Critical(births, []), Critical(bars[finite, 1], [])]
    pairs = [pair for pair in tree.persistence_pairs() if len(pair[0]) == dim + 1]
    pairs.sort(key=lambda pair: not pair[1])
    ends = [birth for birth, _ in pairs], [death for _, death in pairs if death]
    return [_locate(tree, cloud, simplices) for simplices in ends]


def _locate(tree: Any, cloud: np.ndarray, simplices: list[list[int]]) -> Critical:
    """Among ties, GUDHI may pair a simplex that has its value from a coface. Take that coface."""
    radii = np.sqrt([tree.filtration(simplex) for simplex in simplices])
    points = torch.from_numpy(cloud)
    own = _circumradii(points, simplices).numpy()
    for index in np.flatnonzero(np.abs(own - radii) > 1e-6 * radii):
        star = [simplex for simplex, _ in tree.get_star(simplices[index])]
        simplices[index] = star[int((_circumradii(points, star) - radii[index]).abs().argmin())]
    return Critical(radii, simplices)


def _circumradii(cloud: Tensor, simplices: list[list[int]]) -> Tensor:
    radii = cloud.new_zeros(len(simplices))
    for size in {len(simplex) for simplex in simplices} - {1}:
        rows = [row for row, simplex in enumerate(simplices) if len(simplex) == size]
        vertices = cloud[torch.tensor([simplices[row] for row in rows])]
        edges = vertices[:, 1:] - vertices[:, :1]
        # The centre, seen from the first vertex, is the shortest c with 2 <edge, c> = |edge|².
        centres = torch.linalg.pinv(edges) @ edges.square().sum(-1, keepdim=True) / 2
        radii = radii.index_put((torch.tensor(rows),), power(centres.square().sum((1, 2)), 0.5))
    return radii


def _evaluate(cloud: Tensor, ends: list[Critical]) -> tuple[Tensor, Tensor]:
    def values(end: Critical) -> Tensor:
        radii = torch.from_numpy(end.radii)
        if needs_grad(cloud):
            # GUDHI's value stays, as it is right even on slivers; torch supplies its slope.
            # Adding an empty sum keeps a diagram with no bars in the graph.
            wide = cloud.cpu().double()
            recomputed = _circumradii(wide, end.simplices) + wide[:0].sum()
            radii = radii + (recomputed - recomputed.detach())
        return radii.to(cloud)

    return values(ends[0]), values(ends[1])
