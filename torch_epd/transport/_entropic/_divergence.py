"""The debiased value of the dual, and its gradient."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..._core import checks, define_op, widest_dtype
from ...batch import DiagramBatch, Support, show_faults, support
from .._metric import Metric, checked_metric
from .._operands import pair_count, result_dtype, two_batches
from ._dual import Side, dual_value
from ._sinkhorn import cross_potentials, self_potentials

TOL = 1e-3
MAX_ITER = 10_000


def sinkhorn_divergence(
    a: Any,
    b: Any,
    p: float = 2.0,
    *,
    blur: float,
    internal_p: float = 2.0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
) -> Tensor:
    """The (B,) debiased entropic estimates of OT_p^p, with ε = blur^p. Infinite bars are skipped.

    It is zero at equal inputs, and smooth in points and weights. It runs in float64 on the input's
    device, in memory that is linear in the points once they are many, whatever the iterations.

    Args:
        a: Diagrams or weighted measures. A batch of one broadcasts.
        b: Likewise.
        p: The exponent, finite and at least 1.
        blur: The length, in the diagrams' units, below which detail is smoothed away.
        internal_p: The ground norm, from 1 to inf.
        tol: Iterate until every point's mass in the plan is right to this relative error.
        max_iter: Stop after this many iterations, with a `RuntimeWarning`.

    >>> import torch_epd as epd
    >>> epd.sinkhorn_divergence([(0, 10)], [(3, 14)], blur=0.01).round(decimals=2)
    tensor([25.])
    """
    metric = checked_metric(p, internal_p, "drop")
    first, second = two_batches(a, b)
    values = divergence(first, second, metric, *checked_options(metric, blur, tol, max_iter))
    return values.to(result_dtype(first, second))


def checked_options(
    metric: Metric, blur: float, tol: float, max_iter: int
) -> tuple[float, float, int]:
    if metric.p == math.inf:
        raise ValueError("Sinkhorn needs a finite p; for p=inf, use the exact distance")
    return (
        checks.positive("blur", blur),
        checks.positive("tol", tol),
        checks.integer("max_iter", max_iter),
    )


def divergence(
    a: DiagramBatch, b: DiagramBatch, metric: Metric, blur: float, tol: float, max_iter: int
) -> Tensor:
    count, dtype = pair_count(len(a), len(b)), widest_dtype(a.device)
    first, second = support(a, dtype), support(b, dtype)
    x, y = (Side.of(*_in_blurs(measure, blur), metric) for measure in (first, second))
    f, g, x_self, y_self = _potentials_op(
        x.points.detach(), x.masses.detach(), y.points.detach(), y.masses.detach(),
        metric.p, metric.internal_p, tol, max_iter,
    )  # fmt: skip
    cross = dual_value(_repeat(x, count), _repeat(y, count), f, g, metric)
    selves = dual_value(x, x, x_self, x_self, metric) + dual_value(y, y, y_self, y_self, metric)
    return show_faults(
        (cross - selves / 2).clamp(min=0) * blur**metric.p, first.faulty | second.faulty
    )


def _in_blurs(measure: Support, blur: float) -> tuple[Tensor, Tensor]:
    """Points and masses, with one empty slot more so that no axis has length zero."""
    pad = torch.nn.functional.pad
    return pad(measure.points / blur, (0, 0, 0, 1)), pad(measure.masses, (0, 1))


def _repeat(side: Side, count: int) -> Side:
    return Side(*(field.expand(count, *field.shape[1:]) for field in side))


def _potentials(
    x_points: Tensor,
    x_masses: Tensor,
    y_points: Tensor,
    y_masses: Tensor,
    p: float,
    internal_p: float,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    metric, count = Metric(p, internal_p, "drop"), pair_count(len(x_points), len(y_points))
    x, y = Side.of(x_points, x_masses, metric), Side.of(y_points, y_masses, metric)
    if any(
        ((side.costs > 1e-2 / torch.finfo(side.costs.dtype).eps) & (side.masses > 0)).any()
        for side in (x, y)
    ):
        raise ValueError(
            "blur is too small for these diagrams: (height / blur)^p is beyond floating-point "
            "precision; raise blur, cap huge bars, or use the exact distance"
        )
    (x_self, x_error), (y_self, y_error) = (
        self_potentials(s, metric, tol, max_iter) for s in (x, y)
    )
    x, y = _repeat(x, count), _repeat(y, count)
    f, g, error = cross_potentials(x, y, metric, tol, max_iter)

    # The self potentials are feasible too, and optimal at equal inputs, which then give just 0.
    selves = x_self.expand(count, -1), y_self.expand(count, -1)
    use_selves = dual_value(x, y, *selves, metric) >= dual_value(x, y, f, g, metric)
    f, g = (torch.where(use_selves[:, None], *pair) for pair in zip(selves, (f, g), strict=True))
    if late := int((torch.maximum(error, torch.maximum(x_error, y_error)) > tol).sum()):
        warnings.warn(
            f"Sinkhorn did not reach tol={tol:g} within {max_iter} iterations for {late} of "
            f"{count} pairs, whose values are too low; raise blur or max_iter",
            RuntimeWarning,
            stacklevel=2,
        )
    return f, g, x_self, y_self


def _fake_potentials(
    x_points: Tensor, x_masses: Tensor, y_points: Tensor, y_masses: Tensor, *options: Any
) -> tuple[Tensor, ...]:
    count = pair_count(x_masses.shape[0], y_masses.shape[0])
    cross = (masses.new_empty(count, masses.shape[1]) for masses in (x_masses, y_masses))
    return *cross, x_masses.new_empty(x_masses.shape), y_masses.new_empty(y_masses.shape)


_potentials_op = define_op(
    "sinkhorn_potentials",
    "(Tensor x, Tensor x_masses, Tensor y, Tensor y_masses, float p, float internal_p, float tol, "
    "int max_iter) -> (Tensor, Tensor, Tensor, Tensor)",
    _potentials,
    _fake_potentials,
)
