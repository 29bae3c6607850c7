"""The update U_p: equation 4.3 of the paper."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...batch import Packed
from .._backends import CellFinder, backend_for
from .._cells import cell_means, moved_by
from .._centres import centres_of_cells
from ._objective import Objective


def update_by_batch(
    centroids: Tensor,
    diagrams: Packed,
    counts: list[int],
    objective: Objective,
    split: bool,
    rate: float,
) -> tuple[Tensor, Tensor]:
    """`update` for all of the diagrams, in one call if the back end can."""
    if objective.p == 2 and objective.ranks.alone:
        backend = backend_for(diagrams.points, diagrams.weights, centroids)
        if stepped := backend.one_step(diagrams, centroids, split, objective.diagonal, rate):
            return stepped
    finder = objective.finder(diagrams.pooled(), len(centroids))
    return update(centroids, finder, diagrams.offsets, counts, objective, split, rate)


def update(
    centroids: Tensor,
    finder: CellFinder,
    offsets: np.ndarray,
    counts: list[int],
    objective: Objective,
    split: bool,
    rate: float,
) -> tuple[Tensor, Tensor]:
    """The moved (k, 2) centroids, and the total mass that their cells held.

    This rank's diagrams lie between the `offsets` of the pooled `finder`. The batch is every rank's
    in rank order, and `counts` says how many each has.
    """
    ranks = objective.ranks
    codebook = centroids[None]
    half = sum(counts) // 2
    ends = [int(offsets[0]), int(offsets[-1])]
    if split:
        middle = np.clip(half - sum(counts[: ranks.rank]), 0, len(offsets) - 1)
        ends.insert(1, int(offsets[middle]))
    parts = [finder.columns(slice(*span)) for span in pairwise(ends)]
    sums = ranks.reduce(
        torch.cat([x.sums(codebook) for x in parts]) if split else parts[0].sums(codebook)
    )

    masses, moments = sums[0].split_with_sizes([1, 2], 1)
    if objective.p != 2:
        means = cell_means(codebook, sums[:1])
        centres = centres_of_cells(parts[0], codebook, means, objective.p, ranks, may_wait=False)[0]
        moments = torch.where(masses > 0, masses * (centres - centroids), 0)
    if not split:
        return moved_by(centroids, moments, masses, rate), masses.squeeze(1)
    # μ(V) (v − c) is the moment, so U_p divides the moment by μ'(V).
    others = sums[1, :, :1]
    rate = rate * (sum(counts) - half) / max(half, 1)
    return moved_by(centroids, moments * (others > 0), others, rate), (masses + others)[:, 0]
