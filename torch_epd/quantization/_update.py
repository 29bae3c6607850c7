"""The update U_p: equation 4.3 of the paper."""

import torch
from torch import Tensor

from ..batch import Packed
from ._cells import cell_means, cell_sums, members
from ._centres import p_centres
from ._problem import Problem


def update(
    centroids: Tensor,
    diagrams: Packed,
    counts: list[int],
    problem: Problem,
    split: bool,
    rate: float | Tensor,
) -> tuple[Tensor, Tensor]:
    """The moved (k, 2) centroids, and the total mass that their cells held.

    The batch is every rank's `diagrams` in rank order, and `counts` says how many each has.
    """
    ranks, codebook = problem.ranks, centroids[None]
    half = sum(counts) // 2
    cut = max(0, half - sum(counts[: ranks.rank]))
    parts = [diagrams[:cut].pooled(), diagrams[cut:].pooled()] if split else [diagrams.pooled()]
    sums = ranks.reduce(torch.cat([cell_sums(part, codebook, problem.diagonal) for part in parts]))

    masses = sums[..., :1]
    if problem.p == 2:
        shifts = sums[0, :, 1:] / masses[0]
    else:
        inside = [members(parts[0], codebook, problem.diagonal)]
        shifts = p_centres(inside, cell_means(centroids, sums[0]), problem.p, ranks) - centroids
    if split:
        shifts = shifts * (masses[0] / half) / (masses[1] / (sum(counts) - half))
    occupied = (masses > 0).all(0)
    return torch.where(occupied, centroids + rate * shifts, centroids), sums[..., 0].sum(0)
