"""Tell what kind of input something is. No other library is imported to do so."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ..batch import DiagramBatch


def is_stream(data: Any) -> bool:
    """Whether `data` hands out diagrams bit by bit, as a `DataLoader` or a generator does."""
    if isinstance(data, (Tensor, np.ndarray, list, tuple, Mapping, str, bytes, DiagramBatch)):
        return False
    if is_frame(data) or is_dionysus_diagram(data):
        return False
    return isinstance(data, (Iterable, Dataset))


def holds_only_batches(data: Any) -> bool:
    """Whether `data` has been through `as_batch` before."""
    if type(data) in (list, tuple):
        return all(isinstance(item, DiagramBatch) for item in data)
    return isinstance(data, DiagramBatch)


def is_masked_pair(data: Any) -> bool:
    if not isinstance(data, (list, tuple)) or is_persistence_information(data) or len(data) != 2:
        return False
    mask = data[1]
    if isinstance(mask, Tensor):
        return mask.dtype == torch.bool
    return isinstance(mask, np.ndarray) and mask.dtype == np.bool_


def is_one_diagram(data: Any) -> bool:
    """Whether `data` is in a form that only diagrams have."""
    if isinstance(data, (Tensor, np.ndarray)):
        return data.ndim == 2 and data.shape[1] == 2
    if isinstance(data, DiagramBatch) or is_persistence_information(data):
        return True
    if isinstance(data, Mapping):
        return "dgms" in data
    return is_frame(data) or is_dionysus_diagram(data)


def is_scalar(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "ndim", None) == 0


def is_row(value: Any) -> bool:
    if isinstance(value, (Tensor, np.ndarray)):
        return value.ndim == 1 and value.shape[0] > 0 and value.dtype != object
    if not isinstance(value, (list, tuple)) or is_persistence_information(value):
        return False
    return len(value) > 0 and is_scalar(value[0])


def is_gudhi_pair(item: Any) -> bool:
    return is_row(item) and len(item) == 2 and is_row(item[1])


def is_persistence_information(item: Any) -> bool:
    return hasattr(item, "diagram") and hasattr(item, "dimension")


def is_dionysus_point(item: Any) -> bool:
    return is_scalar(getattr(item, "birth", None)) and hasattr(item, "death")


def is_dionysus_diagram(item: Any) -> bool:
    if type(item).__module__.startswith("dionysus"):
        return type(item).__name__ == "Diagram"
    if isinstance(item, (Tensor, np.ndarray, Mapping, DiagramBatch, Dataset, str)):
        return False
    indexable = all(hasattr(item, name) for name in ("__len__", "__getitem__"))
    if not indexable or is_frame(item) or is_persistence_information(item):
        return False
    return len(item) > 0 and is_dionysus_point(next(iter(item)))


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")
