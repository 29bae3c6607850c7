"""The two batches that a distance is between."""

from typing import Any

import torch
from torch import Tensor

from .._core import each_warning_once, working_dtype
from ..batch import DiagramBatch
from ._convert import as_batch


def two_batches(a: Any, b: Any) -> tuple[DiagramBatch, DiagramBatch]:
    with each_warning_once():
        first, second = as_batch(a), as_batch(b)
    if first.device != second.device:
        raise ValueError(
            f"a is on {first.device} and b on {second.device}; move one with .to(), "
            "as DistributedDataParallel does not move a DiagramBatch"
        )
    return first, second


def pair_count(a_count: int, b_count: int) -> int:
    if a_count == 1:
        return b_count
    if b_count == 1 or a_count == b_count:
        return a_count
    raise ValueError(
        f"a has {a_count} diagrams and b has {b_count}; they must be equally many, or one must be "
        "a single diagram. For OT_p between all pairs, use pairwise_ot"
    )


def broadcast_pairs(a: DiagramBatch, b: DiagramBatch) -> list[tuple[int, int]]:
    a_count = len(a)
    b_count = len(b)
    return [(index % a_count, index % b_count) for index in range(pair_count(a_count, b_count))]


def result_dtype(a: DiagramBatch, b: DiagramBatch) -> torch.dtype:
    return working_dtype(a.points, a.weights, b.points, b.weights)


def reduced(losses: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum()
