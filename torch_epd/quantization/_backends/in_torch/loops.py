"""Plain torch fuses no loop."""

from torch import Tensor

from ....batch import DiagramBatch, Packed
from .._protocol import Passes, Steps


def online_pass(diagrams: Packed, centroids: Tensor, masses: Tensor, steps: Steps) -> Tensor | None:
    return None


def one_step(
    diagrams: Packed, centroids: Tensor, split: bool, diagonal: bool, rate: float
) -> tuple[Tensor, Tensor] | None:
    return None


def lloyd_passes(batch: DiagramBatch, centroids: Tensor, passes: Passes) -> Tensor | None:
    return None
