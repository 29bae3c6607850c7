"""The maximum mean discrepancy between diagrams: a smooth distance that needs no solver."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core import checks, each_warning_once, power, use_kernels
from ..batch import (
    DiagramBatch,
    check_dropped_bars,
    refuse_unsplit,
    show_faults,
    support,
    weighed_by_length,
)
from ..forms import pair_count, reduced, result_dtype, two_batches
from ._mmd_squares import mmd_squares

BANDWIDTHS = 1e-154, 1e154  # Beyond these, float64 cannot hold the square and its inverse.


def mmd_distance(a: Any, b: Any, *, bandwidth: float, persistence_power: float = 1.0) -> Tensor:
    """The (B,) norms of a − b under the kernel w(x) w(y) exp(−‖x − y‖² / 2·bandwidth²).

    It runs on the input's device in bounded memory. Gradients reach points and weights, and are
    zero at equal inputs. Infinite bars are skipped.

    On the CPU, a large pair costs about N + M, and its distance is right to δ · (‖a‖ + ‖b‖), where
    δ = (N + M + 100) · 2⁻⁵². Any pair's square is right to δ · (‖a‖ + ‖b‖)² there, and that
    square's gradients likewise, before they are rounded to the inputs' dtype. Second derivatives
    cost N × M. So do other devices and traced graphs, which work in that dtype throughout.

    Args:
        a: Diagrams or weighted measures. A batch of one broadcasts.
        b: Likewise.
        bandwidth: The length, in the diagrams' units, below which detail is smoothed away.
        persistence_power: w is |death − birth| to this power, so that short bars count little.

    >>> import torch_epd as epd
    >>> epd.mmd_distance([[(0, 3)], [(0, 3), (50, 54)]], [(0, 3)], bandwidth=1.0)
    tensor([0., 4.])
    """
    options = (
        _checked_bandwidth(bandwidth),
        checks.non_negative("persistence_power", persistence_power),
    )
    return _discrepancy(*two_batches(a, b), *options, root=True)


class MMDLoss(nn.Module):
    """`mmd_distance` as a loss. With `subsampled_epd`, it need never leave the device.

    Args:
        bandwidth: As in `mmd_distance`.
        persistence_power: As in `mmd_distance`.
        root: Give the distance. `False` gives its square, which is smooth at zero.
        reduction: `"mean"`, `"sum"` or `"none"`, over the batch.

    >>> import torch
    >>> import torch_epd as epd
    >>> points = torch.tensor([[0.0, 3.0]], requires_grad=True)
    >>> epd.MMDLoss(1.0, root=False)(points, []).backward()
    >>> points.grad
    tensor([[-6.,  6.]])
    """

    def __init__(
        self,
        bandwidth: float,
        *,
        persistence_power: float = 1.0,
        root: bool = True,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self.bandwidth = _checked_bandwidth(bandwidth)
        self.root = bool(root)
        self.persistence_power = checks.non_negative("persistence_power", persistence_power)
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))

    def forward(self, a: Any, b: Any) -> Tensor:
        """The loss between `a` and `b`, either of which may be a batch of one.

        >>> import torch_epd as epd
        >>> epd.MMDLoss(1.0, reduction="none")([[(0, 3)], []], [(0, 3)])
        tensor([0., 3.])
        """
        refuse_unsplit(self, a)
        with each_warning_once(self):
            sides = two_batches(a, b)
            losses = _discrepancy(*sides, self.bandwidth, self.persistence_power, self.root)
        return reduced(losses, self.reduction)

    def extra_repr(self) -> str:
        names = "bandwidth", "persistence_power", "root"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


def _checked_bandwidth(bandwidth: float) -> float:
    value = checks.positive("bandwidth", bandwidth)
    least, most = BANDWIDTHS
    if not least <= value <= most:
        raise ValueError(f"bandwidth must be from {least:g} to {most:g}, got {value:g}")
    return value


def _discrepancy(
    a: DiagramBatch, b: DiagramBatch, bandwidth: float, exponent: float, root: bool
) -> Tensor:
    count = pair_count(a.mask.shape[0], b.mask.shape[0])
    dtype = torch.float64 if use_kernels(a.points, b.points) else result_dtype(a, b)
    first, second = (weighed_by_length(support(batch, dtype), exponent) for batch in (a, b))
    sides = (first.points, first.masses), (second.points, second.masses)
    squares = mmd_squares(*sides, count, bandwidth)
    check_dropped_bars(squares, a, b)
    values = power(squares, 0.5) if root else squares
    return show_faults(values, first.faulty | second.faulty).to(result_dtype(a, b))
