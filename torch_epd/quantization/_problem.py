"""What is being minimised, and by whom."""

from dataclasses import dataclass

from .._core import ALONE, Ranks
from ..batch import DiagramBatch
from ._cells import Sites

MOST_CENTROIDS = 1 << 24


@dataclass(frozen=True)
class Problem:
    p: float
    diagonal: bool
    ranks: Ranks = ALONE

    def sites(self, batch: DiagramBatch, k: int) -> Sites:
        return Sites(batch, k, self.diagonal)
