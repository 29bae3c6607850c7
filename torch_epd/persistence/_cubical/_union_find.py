"""Degree 0 and the top degree of grids up to 3-D, by union-find on their saddles."""

import math
from functools import cache
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from .._bars import CriticalEntries
from ._frames import framed

if TYPE_CHECKING:
    from ._kernels.saddles import Adjacency


def by_union_find(
    images: np.ndarray, start: int, wanted: tuple[bool, bool], as_cells: bool, stop: np.ndarray
) -> list[CriticalEntries]:
    from ._kernels.saddles import sweep_images

    ndim = images.ndim - 1
    bordered = framed(images, np.nan)
    steps = _ring(ndim) @ (np.array(bordered.strides[1:]) // bordered.itemsize)
    adjacencies = _adjacency(ndim, as_cells), _adjacency(ndim, not as_cells)
    flat = bordered.reshape(len(images), math.prod(bordered.shape[1:]))
    counts, bars = sweep_images(flat, start, steps, adjacencies, wanted, stop)
    return [
        CriticalEntries(own, cells[: own.sum()].copy())
        for own, cells in zip(counts, bars, strict=True)
    ]


@cache
def _ring(ndim: int) -> np.ndarray:
    return np.array([offset for offset in product((-1, 0, 1), repeat=ndim) if any(offset)])


@cache
def _adjacency(ndim: int, by_corners: bool) -> "Adjacency":
    from ._kernels.saddles import Adjacency, group_representatives

    def adjacent(offsets: np.ndarray) -> np.ndarray:
        steps = np.abs(offsets).max(-1) if by_corners else np.abs(offsets).sum(-1)
        return (steps == 1) @ (1 << np.arange(len(ring)))

    ring = _ring(ndim)
    linked = int(adjacent(ring))
    touching = adjacent(ring[:, None] - ring)
    sets = range(1 << len(ring) if ndim <= 2 else 0)
    return Adjacency(
        linked,
        touching,
        np.array([group_representatives(x, linked, touching) for x in sets], np.int64),
    )
