"""Optimal plans in tensors of fixed shape, as an op that compiled graphs can call."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..._core import define_op, widest_dtype
from ...batch import DiagramBatch, assemble, without_faults
from ...forms import broadcast_pairs, pair_count
from .._metric import Metric

if TYPE_CHECKING:
    from .solver import Moves

WEIGHTED_ROOM = 3  # Moves for each point. More come only from ties among far lighter masses.
NEGLIGIBLE_SHARE = 1e-12  # Of the cost, in moves for which there is no room.


def padded_plans(
    a: DiagramBatch, b: DiagramBatch, metric: Metric, with_slopes: bool, progress: bool
) -> list[Tensor]:
    """Sources, targets and masses, padded with empty moves, and the slopes in the weights."""
    x, y = a.detach(), b.detach()
    tensors = x.points, x.mask, x.weights, y.points, y.mask, y.weights
    return _op(*tensors, metric.p, metric.internal_p, metric.essential, with_slopes, progress)


def _unpack(inputs: tuple[Any, ...]) -> tuple[DiagramBatch, DiagramBatch, Metric]:
    return assemble(*inputs[:3]), assemble(*inputs[3:6]), Metric(*inputs[6:9])


def _layout(
    a: DiagramBatch, b: DiagramBatch, p: float
) -> list[tuple[tuple[int, int], torch.dtype]]:
    """A matching makes at most N + M moves. At p = inf, the longest is enough."""
    a_count, n = a.mask.shape
    b_count, m = b.mask.shape
    count = pair_count(a_count, b_count)
    wide = widest_dtype(a.device)
    room = 1 if a.weights is None and b.weights is None else WEIGHTED_ROOM
    moves = count, (1 if p == math.inf else room * (n + m))
    return [
        (moves, torch.long),
        (moves, torch.long),
        (moves, wide),
        ((count, n), wide),
        ((count, m), wide),
    ]


def _solve(*inputs: Any) -> tuple[Tensor, ...]:
    from ._host import for_solver
    from .solver import solve_pairs

    a, b, metric = _unpack(inputs)
    layout = _layout(a, b, metric.p)
    outputs = [np.full(shape, -1 if dtype == torch.long else 0.0) for shape, dtype in layout]
    pairs = broadcast_pairs(a, b)
    sound = for_solver(without_faults(a)[0], without_faults(b)[0], pairs, metric)
    solved = solve_pairs(*sound, pairs, metric, with_slopes=inputs[9], progress=inputs[10])
    for index, moves in enumerate(solved):
        kept = _costliest(moves, metric.p, outputs[0].shape[1])
        fields = [field[kept] for field in moves[:3]] + list(moves.slopes or ())
        for output, field in zip(outputs, fields, strict=False):
            output[index, : len(field)] = field
    tensors = zip(map(torch.from_numpy, outputs), layout, strict=True)
    return tuple(tensor.to(a.device, dtype) for tensor, (_, dtype) in tensors)


def _costliest(moves: "Moves", p: float, room: int) -> slice | np.ndarray:
    """The moves that set the distance, where there is no room for all."""
    if len(moves.lengths) <= room:
        return slice(None)
    longest = int(moves.lengths.argmax())
    if p == math.inf or not 0 < moves.lengths[longest] < math.inf:
        return slice(longest, longest + 1)
    costs = moves.masses * (moves.lengths / moves.lengths[longest]) ** p
    order = costs.argsort()
    share = costs[order[:-room]].sum() / costs.sum()
    if share > NEGLIGIBLE_SHARE:
        raise RuntimeError(
            f"a plan of {len(costs):,} moves is too large to differentiate: a share of {share:.3g} "
            "of its cost would be lost; drop the points with the smallest weights"
        )
    return order[-room:]


def _fake(*inputs: Any) -> tuple[Tensor, ...]:
    a, b, metric = _unpack(inputs)
    return tuple(a.points.new_empty(shape, dtype=dtype) for shape, dtype in _layout(a, b, metric.p))


_op = define_op(
    "exact_plans",
    "(Tensor a, Tensor a_mask, Tensor? a_weights, Tensor b, Tensor b_mask, Tensor? b_weights, "
    "float p, float internal_p, str essential, bool with_slopes, bool progress) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _solve,
    _fake,
)
