"""What a histogram is asked for: its grid, its kernel and its axes."""

from dataclasses import dataclass

import torch
from torch import Tensor

AXES = ("birth-death", "birth-persistence")
KERNELS = ("hard", "linear", "gaussian")
# Beyond these, erf is ±1 to rounding.
REACH_IN_FLOAT32 = 4.5
REACH_IN_FLOAT64 = 6.0


@dataclass(frozen=True)
class Binning:
    rows: Tensor  # (H + 1,) birth edges
    columns: Tensor  # (W + 1,) death or persistence edges
    kernel: str
    bandwidth: float | None
    persistence_power: float
    by_persistence: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0] - 1, self.columns.shape[0] - 1


def coordinates(points: Tensor, by_persistence: bool) -> Tensor:
    if not by_persistence:
        return points
    return torch.stack([points[..., 0], points[..., 1] - points[..., 0]], -1)


def reach_in(dtype: torch.dtype) -> float:
    """In units of √2 deviations, how far a Gaussian's mass goes before it is lost in rounding."""
    return REACH_IN_FLOAT32 if dtype == torch.float32 else REACH_IN_FLOAT64
