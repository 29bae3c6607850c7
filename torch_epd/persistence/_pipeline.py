"""What every filtration shares: checking inputs, threading GUDHI and batching the bars."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core import run_jobs, stop_flag, to_numpy, working_dtype
from ..batch import DiagramBatch, as_floats
from ..forms import as_batch

Cells = TypeVar("Cells")


def as_clouds(clouds: Any) -> list[Tensor]:
    tensors = as_inputs(clouds, "cloud")
    for index, cloud in enumerate(tensors):
        if cloud.ndim != 2 or cloud.shape[1] == 0:
            raise ValueError(f"cloud {index} must have shape (n, d), got {tuple(cloud.shape)}")
        if len(rows := (~cloud.isfinite()).any(1).nonzero()):
            raise ValueError(f"cloud {index}, row {int(rows[0])}: a coordinate is NaN or infinite")
    return tensors


def as_inputs(data: Any, noun: str) -> list[Tensor]:
    """A lone 2-D input, or each item of a batch or a list, as a float tensor."""
    if not isinstance(data, Iterable) or isinstance(data, str) or getattr(data, "ndim", 1) == 0:
        raise ValueError(f"expected one {noun} or several, got {data!r:.40}")
    if getattr(data, "ndim", None) == 2:
        data = [data]
    tensors = [as_floats(item, f"{noun} {index}") for index, item in enumerate(data)]
    if tensors and all(t.ndim == 1 and t.shape == tensors[0].shape for t in tensors):
        tensors = [torch.stack(tensors)]
    return [tensor.to(working_dtype(tensor)) for tensor in tensors]


def diagrams_of(
    inputs: list[Tensor],
    find_cells: Callable[[np.ndarray], Cells],
    evaluate: Callable[[Tensor, Cells], tuple[Tensor, Tensor]],
    label: str | None,
) -> DiagramBatch:
    """`evaluate` gives the births, finite bars first, and then the deaths of the finite bars."""
    arrays = [to_numpy(tensor) for tensor in inputs]
    found = run_jobs(
        lambda array: find_cells(array.astype(np.float64)), arrays, stop=stop_flag(), label=label
    )
    diagrams = []
    for tensor, cells in zip(inputs, found, strict=True):
        births, deaths = evaluate(tensor, cells)
        deaths = torch.nn.functional.pad(deaths, (0, len(births) - len(deaths)), value=math.inf)
        diagrams.append(torch.stack([births, deaths], 1))
    return as_batch(iter(diagrams))


def compute_persistence(tree: Any, dim: int) -> None:
    # GUDHI skips a complex's top degree unless asked.
    tree.compute_persistence(persistence_dim_max=tree.dimension() <= dim)
