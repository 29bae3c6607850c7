"""What is being minimised, and by whom."""

from dataclasses import dataclass

from .._core import ALONE, Ranks

MOST_CENTROIDS = 1 << 24


@dataclass(frozen=True)
class Problem:
    p: float
    diagonal: bool
    ranks: Ranks = ALONE
