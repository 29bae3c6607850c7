"""Point clouds, or matrices of their distances, checked and without their padding."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Clouds:
    """All clouds' real points, numbered through. Each is a row of coordinates or of a matrix."""

    source: Tensor  # The flat input, in its graph.
    data: np.ndarray  # The rows end to end, in float64.
    starts: np.ndarray  # (B + 1,) where each cloud is in `data`
    firsts: np.ndarray  # (B + 1,) each cloud's first point
    rows: np.ndarray  # Each point's row among all the input's; for a matrix, its start in `source`.
    places: np.ndarray  # Each point's number within its cloud, padding included: its column.
    is_matrix: bool
    width: int  # The number of coordinates; 0 for matrices.
    precision: float  # The relative rounding of the coordinates.
    coarsest: torch.dtype  # Of the input's parts.

    @property
    def sizes(self) -> np.ndarray:
        return self.firsts[1:] - self.firsts[:-1]

    def __getitem__(self, index: int) -> np.ndarray:
        size = self.firsts[index + 1] - self.firsts[index]
        rows = self.data[self.starts[index] : self.starts[index + 1]]
        return rows.reshape(size, size if self.is_matrix else self.width)


def unit_of(points: np.ndarray) -> float:
    """A power of two in which the points' squared distances stay within float64."""
    return math.ldexp(0.5, math.frexp(np.abs(points).max(initial=0))[1])
