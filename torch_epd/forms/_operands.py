"""The two batches that a distance is between."""

from collections.abc import Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import each_warning_once, needs_grad, working_dtype
from ..batch import DiagramBatch, plain_values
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


def bare_points(data: Any) -> np.ndarray | None:
    """(B, N, 2) points, if `as_batch` would only wrap them and no gradient is wanted.

    Making a batch and unpacking it again takes longer than a small solve.
    """
    is_constant = type(data) is Tensor and not data.is_nested and not needs_grad(data)
    if not (is_constant or type(data) is np.ndarray) or data.ndim not in (2, 3):
        return None
    values = plain_values(data) if data.shape[-1] == 2 else None
    return values if values is None or values.ndim == 3 else values[None]


def pair_count(a_count: int, b_count: int) -> int:
    if a_count == 1:
        return b_count
    if b_count == 1 or a_count == b_count:
        return a_count
    raise ValueError(
        f"a has {a_count} diagrams and b has {b_count}; they must be equally many, or one must be "
        "a single diagram. For OT_p between all pairs, use pairwise_ot"
    )


def broadcast_pairs(a: Sized, b: Sized) -> list[tuple[int, int]]:
    a_count = len(a)
    b_count = len(b)
    return [(index % a_count, index % b_count) for index in range(pair_count(a_count, b_count))]


def result_dtype(a: DiagramBatch, b: DiagramBatch) -> torch.dtype:
    return working_dtype(a.points, a.weights, b.points, b.weights)


def reduced(losses: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum()
