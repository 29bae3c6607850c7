"""Arrays, lists and their masks as one flat tensor, which crosses to the host in one copy."""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import cast, common_device, to_host
from ...batch import as_floats, as_tensor
from ._containers import array_or_list, as_array_if_it_is_one, filled_in, is_sparse
from ._masks import as_mask, as_masks, hidden_entries


class Part(NamedTuple):
    """An array, or an item of a list."""

    values: Tensor
    mask: Tensor | None = None  # The caller's, true at what is real.
    hidden: np.ndarray | None = None  # A NumPy masked array's own, true at what is not.
    is_exact: bool = False  # Whether the values were integers, and are not rounded.
    was_sparse: bool = False


class Parts(NamedTuple):
    parts: list[Part]
    is_list: bool  # Otherwise there is one part, which may have a batch axis.
    were_arrays: bool = False  # Whether that part was stacked from several arrays.


def read_parts(data: Any, mask: Any, noun: str, ndim: int) -> Parts:
    """A list of equal things with fewer than `ndim` axes spells out one array."""
    data = array_or_list(data, noun)
    if not isinstance(data, list):
        return Parts([_part_of(data, as_mask(mask), f"the {noun}")], False)
    parts = [_part_of(item, None, f"{noun} {index}") for index, item in enumerate(data)]
    tensors = [part.values for part in parts]
    if parts and all(t.numel() and t.ndim < ndim and t.shape == tensors[0].shape for t in tensors):
        were_arrays = len(data) > 1 and all(getattr(item, "ndim", 0) for item in data)
        return Parts([_stacked(parts, as_mask(mask))], False, were_arrays)
    masks = as_masks(mask, len(parts))
    return Parts([part._replace(mask=own) for part, own in zip(parts, masks, strict=True)], True)


def _part_of(data: Any, mask: Tensor | None, name: str) -> Part:
    was_sparse = is_sparse(data)
    given = as_tensor(filled_in(data, name) if was_sparse else as_array_if_it_is_one(data), name)
    # Only on the CPU do integers take float64 where they need it.
    is_exact = not given.is_floating_point() and given.device.type == "cpu"
    return Part(as_floats(given, name), mask, hidden_entries(data), is_exact, was_sparse)


def _stacked(parts: list[Part], mask: Tensor | None) -> Part:
    hidden = None
    if any(part.hidden is not None for part in parts):
        nothing = np.zeros(parts[0].values.shape, bool)
        hidden = np.stack([nothing if part.hidden is None else part.hidden for part in parts])
    values = torch.stack([part.values for part in parts])
    return Part(values, mask, hidden, all(part.is_exact for part in parts))


def precision_of(parts: list[Part]) -> float:
    """The relative rounding of the coarsest part, or float32's if that is less."""
    rounded = {x.values.dtype for x in parts if x.values.numel() and not x.is_exact}
    return torch.finfo(torch.float64 if rounded <= {torch.float64} else torch.float32).eps


class Flat(NamedTuple):
    tensor: Tensor  # (M,), all the parts' values end to end, in their graph
    array: np.ndarray  # (M,), the same on the host
    masks: list[np.ndarray | None]  # Each part's, on the host and as it was given
    coarsest: torch.dtype


def flatten(parts: list[Part]) -> Flat:
    tensors = [part.values for part in parts] or [torch.empty(0)]
    filled = [tensor for tensor in tensors if tensor.numel()] or tensors
    device = common_device(filled, "inputs")
    dtypes = {tensor.dtype for tensor in filled}
    dtype = reduce(torch.promote_types, dtypes, torch.float32)
    pieces = [_as_like(tensor.reshape(-1), device, dtype) for tensor in tensors]
    tensor = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
    array, *given = to_host(tensor, *(part.mask for part in parts if part.mask is not None))
    arrived = iter(given)
    masks = [None if part.mask is None else next(arrived) for part in parts]
    return Flat(tensor, array, masks, max(dtypes, key=lambda dtype: torch.finfo(dtype).eps))


def _as_like(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    return cast(tensor, dtype) if tensor.device == device else tensor.to(device, dtype)


class Run(NamedTuple):
    """Items of one shape that lie end to end."""

    start: int  # Among the flat values.
    items: int
    shape: tuple[int, ...]


def runs_of(shapes: Iterable[tuple[int, tuple[int, ...]]]) -> list[Run]:
    """From each part's number of items and their shape."""
    runs = []
    start = 0
    for shape, equals in groupby(shapes, lambda pair: pair[1]):
        count = sum(count for count, _ in equals)
        runs.append(Run(start, count, shape))
        start += count * math.prod(shape)
    return runs
