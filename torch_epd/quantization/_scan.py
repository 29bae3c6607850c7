"""Questions about every cell's points, answered across chunks and ranks with O(k) numbers."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Ranks, spans
from ._cells import Members


@dataclass(frozen=True)
class Scanner:
    """Sees cell c's points in its own frame: from `origins[c]`, in units of `units[c]`."""

    read: Callable[[], Iterable[Members]]
    ranks: Ranks
    origins: Tensor  # (C, 2)
    units: Tensor  # (C, 1)

    def _pieces(self) -> Iterable[Members]:
        for members in self.read():
            for span in spans(len(members.cells), 8, self.origins.device):
                cells = members.cells[span]
                points = (members.points[span] - self.origins[cells]) / self.units[cells]
                yield Members(cells, points, members.masses[span])

    def total(self, at: Tensor, terms: Callable[[Tensor, Tensor], Tensor], width: int) -> Tensor:
        """(C, width) sums of `terms(at − point, mass)`."""
        sums = at.new_zeros(len(at), width)
        for cells, points, masses in self._pieces():
            sums.index_add_(0, cells, terms(at[cells] - points, masses))
        return self.ranks.reduce(sums)

    def best(self, at: Tensor, score: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The highest `score(squared distance to at)` in each cell, or −inf, and its point."""
        records = torch.nn.functional.pad(at, (1, 0), value=-math.inf)
        for cells, points, _ in self._pieces():
            if len(cells) == 0:
                continue
            scores = score((points - at[cells]).square().sum(1))
            highest = records[:, 0].scatter_reduce(0, cells, scores, "amax")
            holders = torch.arange(len(cells), device=at.device) * (scores == highest[cells])
            winners = cells.new_zeros(len(at)).scatter_reduce(0, cells, holders, "amax")
            beaten = (highest > records[:, 0])[:, None]
            records = torch.where(
                beaten, torch.cat([highest[:, None], points[winners]], 1), records
            )
        offers = self.ranks.stack(records)
        records = offers[offers[..., 0].argmax(0), torch.arange(len(at), device=at.device)]
        return records[:, 0], records[:, 1:]

    def farthest(self, at: Tensor) -> tuple[Tensor, Tensor]:
        return self.best(at, lambda squared: squared)
