"""One pass of Algorithm 1."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import track, use_kernels
from ..batch import Packed, flat_arrays
from ..forms import Source
from ._cells import Sites
from ._centroids import is_seeded
from ._problem import Problem
from ._update import update


class OnlinePass:
    """The centroids so far, with the mass that each has met and the number of diagrams read."""

    def __init__(
        self,
        centroids: Tensor,
        problem: Problem,
        seed: Callable[[Tensor, Packed], Tensor],
        batch_size: int,
        split: bool,
    ) -> None:
        self.centroids = centroids
        self.masses = centroids.new_zeros(len(centroids))
        self.count = self._steps = 0
        self._problem, self._seed, self._batch_size, self._split = problem, seed, batch_size, split
        self._complete = bool(is_seeded(centroids).all())

    def run(self, source: Source) -> tuple[Tensor, Tensor]:
        """The centroids, and the mean masses of their moving cells."""
        fusable, size = self._problem.p == 2 and self._problem.ranks.alone, self._batch_size
        for chunk in source.chunks(size):
            sites = self._problem.sites(chunk.pooled(), len(self.centroids))
            for start in track(
                range(0, len(chunk), size), source.label if source.in_memory else None
            ):
                if fusable and self._complete and use_kernels(chunk.points):
                    self._fused_steps(chunk[start:])
                    break
                self._step(chunk, sites, start)
        # A rank whose shard has ended keeps the others company.
        if not self._problem.ranks.alone:
            nothing = Packed.empty(source.device)
            while self._step(
                nothing, self._problem.sites(nothing.pooled(), len(self.centroids)), 0
            ):
                pass
        if not is_seeded(self.centroids).any():
            raise ValueError(
                f"nothing to fit: the {self.count} diagrams have no finite point off the diagonal"
            )
        return self.centroids, self.masses / max(self.count, 1)

    def _step(self, chunk: Packed, sites: Sites, start: int) -> bool:
        offsets = chunk.offsets[start : start + self._batch_size + 1]
        counts = self._problem.ranks.integers(len(offsets) - 1, self.centroids.device)
        if not any(counts):
            return False
        if not self._complete:
            self.centroids = self._seed(self.centroids, chunk[start : start + self._batch_size])
            self._complete = bool(is_seeded(self.centroids).all())
        self._steps += 1
        self.centroids, masses = update(
            self.centroids, sites, offsets, counts, self._problem, self._split, 1 / self._steps
        )
        self.masses += masses
        self.count += sum(counts)
        return True

    def _fused_steps(self, diagrams: Packed) -> None:
        from ._kernels.cells import online_pass

        codebook = self.centroids[None].clone(memory_format=torch.contiguous_format)
        points, mask, weights = flat_arrays(diagrams.pooled())
        online_pass(
            points,
            mask,
            weights,
            diagrams.offsets,
            self._batch_size,
            self._split,
            self._problem.diagonal,
            self._steps,
            codebook.numpy(),
            self.masses.numpy(),
        )
        self.centroids = codebook[0]
        self._steps += len(range(0, len(diagrams), self._batch_size))
        self.count += len(diagrams)
