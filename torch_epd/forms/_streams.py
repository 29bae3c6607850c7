"""The diagrams in the items of a `DataLoader`, a dataset or a generator."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from ..batch import DiagramBatch
from ._kinds import is_masked_pair, is_persistence_information


def items_of(stream: Any) -> Iterator[Any]:
    """A stream's diagrams, without the labels that come beside them."""
    items = stream if isinstance(stream, Iterable) else map(stream.__getitem__, range(len(stream)))
    return map(without_labels, items)


def without_labels(item: Any) -> Any:
    """The diagrams in a sample or batch such as (diagrams, labels) or (points, mask, labels)."""
    if isinstance(item, Mapping):
        batches = [value for value in item.values() if isinstance(value, DiagramBatch)]
        return batches[0] if len(batches) == 1 else item
    if not isinstance(item, (list, tuple)) or is_persistence_information(item) or len(item) < 2:
        return item
    if is_masked_pair(item[:2]):
        return item[:2]
    if isinstance(item[0], DiagramBatch) or getattr(item[0], "ndim", 0) >= 2:
        return item[0] if any(_is_label(other, item[0]) for other in item[1:]) else item
    return item


def _is_label(other: Any, diagrams: Any) -> bool:
    if isinstance(diagrams, DiagramBatch):
        return not isinstance(other, DiagramBatch)
    if isinstance(other, (Tensor, np.ndarray)):
        return other.ndim < diagrams.ndim and 0 not in other.shape
    return isinstance(other, (Real, str))
