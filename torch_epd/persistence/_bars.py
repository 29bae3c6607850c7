"""From the bars that the host found to padded batches that carry gradients."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import to_device
from ..batch import DiagramBatch, assemble

NO_CELL = -1


class Picks(NamedTuple):
    """Bars whose ends are entries of the input. They lie item after item."""

    counts: np.ndarray  # (B,)
    cells: np.ndarray  # (M, 2) flat indices; a death at NO_CELL is infinite

    @staticmethod
    def join(parts: Sequence["Picks"]) -> "Picks":
        empty = Picks(np.empty(0, np.int64), np.empty((0, 2), np.int64))
        return Picks(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Measured(NamedTuple):
    """Bars whose ends are the sizes of cells."""

    counts: np.ndarray  # (B,)
    values: np.ndarray  # (M, 2), in float64
    cells: np.ndarray  # (M, 2, K) vertices, or NO_CELL where a value cannot move

    @staticmethod
    def join(parts: Sequence["Measured"]) -> "Measured":
        return (
            parts[0]
            if len(parts) == 1
            else Measured(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def where(self, kept: np.ndarray) -> "Measured":
        if kept.all():
            return self
        ends = np.concatenate([[0], kept.cumsum()])[np.concatenate([[0], self.counts.cumsum()])]
        return Measured(np.diff(ends), self.values[kept], self.cells[kept])


def picked_batches(
    source: Tensor, found: Sequence[Picks], infinity: float = math.inf
) -> list[DiagramBatch]:
    """One gather for each batch, from the flat source with padding and infinity before it."""
    table = torch.cat([source.new_zeros(1), source.new_full((1,), infinity), source])
    arrays = []
    for counts, cells in found:
        mask = _mask_of(counts)
        arrays += [mask, _padded(cells + 2, mask)]
    tensors = to_device(source.device, *arrays)
    return [
        assemble(table.index_select(0, index.flatten()).view(index.shape), mask)
        for mask, index in zip(tensors[::2], tensors[1::2], strict=True)
    ]


class Motion(NamedTuple):
    """How the sizes of cells change with the input."""

    describe: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]  # From cells and sizes.
    evaluate: Callable[..., Tensor]  # From that, on the device, to zeros with the sizes' gradient.


def measured_batches(
    like: Tensor, found: Sequence[Measured], motion: Motion | None
) -> list[DiagramBatch]:
    """The host's values stand, so they are the same with gradients and without."""
    dtype, groups = np.float64 if like.dtype == torch.float64 else np.float32, []
    for counts, values, cells in found:
        if (np.isfinite(values) & (np.abs(values) > np.finfo(dtype).max)).any():
            raise ValueError(f"a birth or a death is too large for {like.dtype}; rescale the input")
        mask = _mask_of(counts)
        group = [mask, _padded(values.astype(dtype), mask)]
        if motion:
            moving = np.flatnonzero(cells[..., 0] != NO_CELL)
            slots = 2 * np.flatnonzero(mask)[moving >> 1] + (moving & 1)
            moved = cells.reshape(-1, cells.shape[2])[moving]
            parts = motion.describe(moved, values.ravel()[moving])
            group += [slots, *(x.astype(dtype) if x.dtype.kind == "f" else x for x in parts)]
        groups.append(group)
    tensors = iter(to_device(like.device, *(array for group in groups for array in group)))
    batches = []
    for group in groups:
        real, points, *rest = (next(tensors) for _ in group)
        if motion:
            points = (
                points.flatten()
                .index_add(0, rest[0], motion.evaluate(*rest[1:]))
                .view(points.shape)
            )
        batches.append(assemble(points, real))
    return batches


def _mask_of(counts: np.ndarray) -> np.ndarray:
    return np.arange(counts.max(initial=0)) < counts[:, None]


def _padded(pairs: np.ndarray, mask: np.ndarray) -> np.ndarray:
    # As one complex number, a pair takes NumPy's quick path.
    padded, both = np.zeros((*mask.shape, 2), pairs.dtype), f"c{2 * pairs.itemsize}"
    padded.view(both)[..., 0][mask] = np.ascontiguousarray(pairs).view(both)[:, 0]
    return padded
