"""The exact OT_p. The plan is found on the CPU, and torch recomputes its cost for the gradient."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._geometry import ground_norm, height, weighted_norm
from .._progress import track
from .._runtime import define_op, has_values, needs_grad, widest_dtype
from ..batch import DiagramBatch, as_batch
from ..batch._diagram_batch import assemble, check
from ..batch._support import faulty_diagrams, show_faults, without_faults
from ._metric import Metric, checked_metric, pair_count, result_dtype, two_batches


class TransportPlan(NamedTuple):
    """An optimal plan, as five flat tensors with one entry for each move of mass.

    >>> import torch_epd as epd
    >>> plan = epd.ot_plan([(0, 8), (3, 4)], [(1, 8)])
    >>> plan.source, plan.target
    (tensor([0, 1]), tensor([ 0, -1]))
    """

    pair: Tensor
    """The index in the batch."""
    source: Tensor
    """The row in `a`, or −1 for the diagonal."""
    target: Tensor
    """The row in `b`, or −1 for the diagonal."""
    mass: Tensor
    """How much moves."""
    length: Tensor
    """How far, in the ground norm."""


def ot_distance(
    a: Any, b: Any, p: float = 2.0, *, internal_p: float = 2.0, essential: str = "drop"
) -> Tensor:
    """The (B,) exact distances OT_p(a_i, b_i) = (min over plans π of ∫ ‖x − y‖^p dπ)^(1/p).

    Mass may go to and come from the diagonal. The plans are solved on the CPU in float64, so
    diagrams on another device are copied there. Gradients reach both sides' points and, for
    finite p, their weights. They are those of one optimal plan, and zero at equal inputs.

    Args:
        a: Diagrams or weighted measures. A batch of one broadcasts.
        b: Likewise.
        p: The exponent, from 1 to inf, which gives the bottleneck distance.
        internal_p: The ground norm, from 1 to inf.
        essential: `"drop"` skips infinite bars. `"match"` pairs those of the same kind, and
            gives inf where they cannot be paired.

    >>> import torch_epd as epd
    >>> epd.ot_distance([[(0, 10)], []], [(3, 14)], internal_p=1)
    tensor([ 7., 11.])
    """
    return exact_distance(*two_batches(a, b), checked_metric(p, internal_p, essential))


def ot_plan(
    a: Any, b: Any, p: float = 2.0, *, internal_p: float = 2.0, essential: str = "drop"
) -> TransportPlan:
    """The optimal plans behind `ot_distance`, which explains the arguments. They have no gradient.

    >>> import torch_epd as epd
    >>> plan = epd.ot_plan([(0, 10)], [(3, 14)])
    >>> plan.mass, plan.length
    (tensor([1.]), tensor([5.]))
    """
    from ._pairs import solve_pairs

    metric = checked_metric(p, internal_p, essential)
    first, second = _checked(*two_batches(a, b))
    solved = solve_pairs(first, second, _broadcast(first, second), metric, lambda moves: moves[:4])
    pair = torch.arange(len(solved)).repeat_interleave(
        torch.tensor([len(s[0]) for s in solved]).long()
    )
    dtypes = torch.long, torch.long, *[result_dtype(first, second)] * 2
    fields = (
        torch.from_numpy(np.concatenate([np.empty(0), *(moves[index] for moves in solved)])).to(
            dtype
        )
        for index, dtype in enumerate(dtypes)
    )
    return TransportPlan(*(field.to(first.device) for field in (pair, *fields)))


def pairwise_ot(
    a: Any,
    b: Any = None,
    p: float = 2.0,
    *,
    internal_p: float = 2.0,
    essential: str = "drop",
    progress: bool = True,
) -> Tensor:
    """The (A, B) matrix of `ot_distance`; without `b`, of `a` against itself.

    It is differentiable, and then keeps every pair's plan until backward.

    >>> import torch_epd as epd
    >>> epd.pairwise_ot([[(0, 10)], [(3, 14)]])
    tensor([[0., 5.],
            [5., 0.]])
    """
    metric = checked_metric(p, internal_p, essential)
    first = as_batch(a)
    first, second = _checked(*two_batches(first, first if b is None else b))
    shape, label = (len(first), len(second)), "distances" if progress else None
    rows, columns = (
        np.triu_indices(len(first), 1) if b is None else np.indices(shape).reshape(2, -1)
    )
    matrix = torch.zeros(shape, dtype=result_dtype(first, second), device=first.device)
    differentiable = needs_grad(first.points, first.weights, second.points, second.weights)
    # Blocks keep the bookkeeping small however many pairs there are.
    step = 64 if differentiable else 1 << 16
    values = []
    for start in track(range(0, len(rows), step), label if len(rows) > step else None):
        i, j = rows[start : start + step], columns[start : start + step]
        if differentiable:
            values.append(exact_distance(first[i], second[j], metric))
        else:
            pairs = list(zip(i.tolist(), j.tolist(), strict=True))
            values.append(
                _distances(first, second, pairs, metric, label if len(rows) <= step else None)
            )
    if values:
        matrix[rows, columns] = torch.cat(values)
    return matrix + matrix.T if b is None else matrix


def exact_distance(a: DiagramBatch, b: DiagramBatch, metric: Metric) -> Tensor:
    count = pair_count(len(a), len(b))
    readable = has_values(a.points) and has_values(b.points)
    if readable and a.device.type != "cpu":
        _checked(a, b)  # The solver waits for the device in any case.
    if readable and not needs_grad(a.points, a.weights, b.points, b.weights):
        return _distances(a, b, _broadcast(a, b), metric)
    with_slopes = metric.p < math.inf and needs_grad(a.weights, b.weights)
    x, y = a.detach(), b.detach()
    sources, targets, masses, *slopes = _plans_op(
        x.points, x.mask, x.weights, y.points, y.mask, y.weights,
        metric.p, metric.internal_p, metric.essential, with_slopes,
    )  # fmt: skip

    starts, ends = _endpoints(a, sources, count), _endpoints(b, targets, count)
    # An infinite coordinate is the same at both ends of a move, or the move is to the diagonal.
    unpaired = (starts.isinf() != ends.isinf()).flatten(1).any(1)
    starts, ends = (torch.where(points.isinf(), 0, points) for points in (starts, ends))
    dx, dy = (starts - ends).unbind(-1)
    between = ground_norm(dx, dy, metric.internal_p)
    lengths = torch.where(
        (sources < 0) | (targets < 0), height(starts + ends, metric.internal_p), between
    )
    distances = weighted_norm(lengths, masses, metric.p)
    if with_slopes:
        for weights, slope in zip((a.weights, b.weights), slopes, strict=True):
            if weights is not None:
                weights = torch.where(weights.isfinite(), weights, 0)
                distances = distances + (slope * (weights - weights.detach())).sum(1)
    distances = torch.where(unpaired, math.inf, distances).to(result_dtype(a, b))
    return (
        distances if readable else show_faults(distances, faulty_diagrams(a) | faulty_diagrams(b))
    )


def _distances(
    a: DiagramBatch,
    b: DiagramBatch,
    pairs: list[tuple[int, int]],
    metric: Metric,
    label: str | None = None,
) -> Tensor:
    """The distances of the given pairs, with no gradient."""
    from ._pairs import distance_of, solve_pairs

    solved = solve_pairs(a, b, pairs, metric, partial(distance_of, p=metric.p), label=label)
    return torch.tensor(solved, dtype=result_dtype(a, b), device=a.device)


def _endpoints(batch: DiagramBatch, slots: Tensor, count: int) -> Tensor:
    """The points in (B, E) slots, with (0, 0) for the diagonal."""
    padded = torch.nn.functional.pad(batch.points.to(widest_dtype(batch.device)), (0, 0, 1, 0))
    return padded.expand(count, -1, -1).gather(1, (slots + 1)[..., None].expand(-1, -1, 2))


def _checked(a: DiagramBatch, b: DiagramBatch) -> tuple[DiagramBatch, DiagramBatch]:
    check(a)
    check(b)
    return a, b


def _broadcast(a: DiagramBatch, b: DiagramBatch) -> list[tuple[int, int]]:
    return [(index % len(a), index % len(b)) for index in range(pair_count(len(a), len(b)))]


def _plan_shapes(a_points: Tensor, b_points: Tensor, p: float) -> list[tuple[int, int]]:
    """A plan at a vertex of the polytope has at most N + M moves. At p = inf, one is enough."""
    count, n, m = (
        pair_count(a_points.shape[0], b_points.shape[0]),
        a_points.shape[1],
        b_points.shape[1],
    )
    moves = count, (1 if p == math.inf else n + m)
    return [moves, moves, moves, (count, n), (count, m)]


def _plans(*inputs: Any) -> tuple[Tensor, ...]:
    """Sources, targets and masses padded with empty moves, and both sides' slopes."""
    from ._pairs import Moves, solve_pairs

    a, b = assemble(*inputs[:3]), assemble(*inputs[3:6])
    metric, with_slopes = Metric(*inputs[6:9]), inputs[9]
    shapes = _plan_shapes(a.points, b.points, metric.p)
    outputs = [np.full(shape, -1) for shape in shapes[:2]] + [
        np.zeros(shape) for shape in shapes[2:]
    ]
    solved: list[Moves] = solve_pairs(
        without_faults(a)[0],
        without_faults(b)[0],
        _broadcast(a, b),
        metric,
        lambda moves: moves,
        with_slopes=with_slopes,
    )
    for index, moves in enumerate(solved):
        kept = slice(None)
        if metric.p == math.inf and len(moves.lengths):
            kept = slice(longest := int(moves.lengths.argmax()), longest + 1)
        fields = [field[kept] for field in moves[:3]] + list(moves.slopes or ())
        for output, field in zip(outputs, fields, strict=False):
            output[index, : len(field)] = field
    dtypes = [torch.long] * 2 + [widest_dtype(a.device)] * 3
    return tuple(
        torch.from_numpy(x).to(a.device, dtype) for x, dtype in zip(outputs, dtypes, strict=True)
    )


def _fake_plans(*inputs: Any) -> tuple[Tensor, ...]:
    like = inputs[0]
    dtypes = [torch.long] * 2 + [widest_dtype(like.device)] * 3
    shapes = _plan_shapes(like, inputs[3], inputs[6])
    return tuple(
        like.new_empty(shape, dtype=dtype) for shape, dtype in zip(shapes, dtypes, strict=True)
    )


_plans_op = define_op(
    "exact_plans",
    "(Tensor a, Tensor a_mask, Tensor? a_weights, Tensor b, Tensor b_mask, "
    "Tensor? b_weights, float p, float internal_p, str essential, bool with_slopes) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _plans,
    _fake_plans,
)
