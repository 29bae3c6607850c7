"""Bars whose ends are the sizes of simplices: lengths of edges, or radii of balls."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...batch import DiagramBatch, assemble
from ._padding import NO_CELL, mask_of, padded, upload

LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


class CriticalSimplices(NamedTuple):
    """The simplices at which bars begin and end, and their sizes, item after item."""

    counts: np.ndarray  # (B,)
    values: np.ndarray  # (M, 2), in float64
    cells: np.ndarray  # (M, 2, K) vertices, filled up with NO_CELL. Only two or more can move.

    @staticmethod
    def join(parts: Sequence["CriticalSimplices"]) -> "CriticalSimplices":
        if len(parts) == 1:
            return parts[0]
        return CriticalSimplices(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, kept: np.ndarray) -> "CriticalSimplices":
        if np.count_nonzero(kept) == len(kept):
            return self
        ends = np.concatenate([[0], kept.cumsum()])[np.concatenate([[0], self.counts.cumsum()])]
        return CriticalSimplices(
            np.diff(ends), self.values.compress(kept, 0), self.cells.compress(kept, 0)
        )


class SizeDerivative(NamedTuple):
    """How the sizes of simplices change with the input."""

    describe: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]  # From cells and sizes.
    evaluate: Callable[..., Tensor]  # From that, on the device, to zeros with the sizes' gradient.


def batches_of_simplices(
    like: Tensor, found: Sequence[CriticalSimplices], derivative: SizeDerivative | None
) -> list[DiagramBatch]:
    """The host's values stand, so they are the same with gradients and without."""
    dtype = np.float64 if like.dtype == torch.float64 else np.float32
    groups = []
    for bars in found:
        if dtype is np.float32 and _overflows_float32(bars.values):
            raise ValueError(f"a birth or a death is too large for {like.dtype}; rescale the input")
        mask = mask_of(bars.counts)
        group = [mask, padded(bars.values.astype(dtype, copy=False), mask)]
        if derivative:
            group += _moving_ends(bars, mask, derivative, dtype)
        groups.append(group)
    batches = []
    for real, points, *moving in upload(like.device, groups):
        if derivative:
            slots, *description = moving
            zeros = derivative.evaluate(*description)
            points = points.flatten().index_add(0, slots, zeros).view(points.shape)
        batches.append(assemble(points, real))
    return batches


def _overflows_float32(sizes: np.ndarray) -> bool:
    return bool(np.count_nonzero((sizes > LARGEST_FLOAT32) & (sizes < np.inf)))


def _moving_ends(
    bars: CriticalSimplices, mask: np.ndarray, derivative: SizeDerivative, dtype: type
) -> list[np.ndarray]:
    """Where each end with a simplex is among the padded values, then what `evaluate` needs."""
    slots = np.flatnonzero(mask.repeat(2))
    cells = bars.cells.reshape(-1, bars.cells.shape[2])
    sizes = bars.values.ravel()
    moving = cells[:, 1] != NO_CELL
    if not moving.all():
        slots, cells, sizes = (x.compress(moving, 0) for x in (slots, cells, sizes))
    parts = derivative.describe(cells, sizes)
    return [slots, *(x.astype(dtype, copy=False) if x.dtype.kind == "f" else x for x in parts)]
