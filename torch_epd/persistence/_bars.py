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
        return Measured(np.diff(ends), self.values.compress(kept, 0), self.cells.compress(kept, 0))


def picked_batches(
    source: Tensor, found: Sequence[Picks], infinity: float = math.inf
) -> list[DiagramBatch]:
    """Gathers from the flat source, with padding and infinity put before it."""
    table, groups = torch.cat([source.new_zeros(1), source.new_full((1,), infinity), source]), []
    for counts, cells in found:
        mask = _mask_of(counts)
        if 3 * len(cells) > mask.size:
            groups.append([mask, _padded(cells + 2, mask).ravel()])
        else:  # Mostly padding, which then costs more to gather than the bars do to scatter.
            groups.append([mask, cells.ravel() + 2, np.flatnonzero(mask.repeat(2))])
    batches = []
    for real, index, *slots in _upload(source.device, groups):
        values = table.index_select(0, index)
        if slots:
            values = values.new_zeros(2 * real.numel()).scatter_(0, slots[0], values)
        batches.append(assemble(values.view(*real.shape, 2), real))
    return batches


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
            ends = np.flatnonzero(mask.repeat(2)), cells.reshape(-1, cells.shape[2]), values.ravel()
            moving = ends[1][:, 0] != NO_CELL
            slots, *moved = ends if moving.all() else (x.compress(moving, 0) for x in ends)
            parts = motion.describe(*moved)
            group += [
                slots,
                *(x.astype(dtype, copy=False) if x.dtype.kind == "f" else x for x in parts),
            ]
        groups.append(group)
    batches = []
    for real, points, *rest in _upload(like.device, groups):
        if motion:
            points = (
                points.flatten()
                .index_add(0, rest[0], motion.evaluate(*rest[1:]))
                .view(points.shape)
            )
        batches.append(assemble(points, real))
    return batches


def _upload(device: torch.device, groups: list[list[np.ndarray]]) -> list[list[Tensor]]:
    tensors = iter(to_device(device, *(array for group in groups for array in group)))
    return [[next(tensors) for _ in group] for group in groups]


def _mask_of(counts: np.ndarray) -> np.ndarray:
    return np.arange(counts.max(initial=0)) < counts[:, None]


def _padded(pairs: np.ndarray, mask: np.ndarray) -> np.ndarray:
    # As one complex number, a pair takes NumPy's quick path.
    padded, both = np.zeros((*mask.shape, 2), pairs.dtype), f"c{2 * pairs.itemsize}"
    padded.view(both)[..., 0][mask] = np.ascontiguousarray(pairs).view(both)[:, 0]
    return padded
