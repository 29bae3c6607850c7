"""Inner products between many diagrams under a Gaussian kernel, in time linear in their points.

The kernel is the inner product of two Gaussians that are √2 narrower. So each diagram is smoothed
by that onto a grid, of which only the tiles that hold points are ever made.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core import run_by_cost, run_slices, to_numpy
from ..batch import InfiniteBars, Packed, arrays_of, only_infinite_bars, support, weighed_by_length
from ..estimation import coordinates
from ..forms import Source

ROWS_AT_ONCE = 2048
MEDIAN_SAMPLE = 1000  # Points that place the grid's origin.
FARTHEST_NODE = 1e13  # In grid steps. Beyond it, float64 cannot place a point within its step.
# Roughly, for sharing work among threads. Work is counted in distances.
SECONDS_PER_ENTRY = 1e-7
WORK_PER_ENTRY = 100
WORK_PER_NODE = 3


class Pool(NamedTuple):
    """The points with mass of a group of diagrams, on the host."""

    points: np.ndarray  # (M, 2)
    masses: np.ndarray
    owners: np.ndarray  # Rising.
    diagrams: int
    skipped: frozenset[InfiniteBars | None] = frozenset()  # Of all diagrams, if none has mass.

    @staticmethod
    def of(
        data: Any, persistence_power: float, by_persistence: bool = False, independent: bool = False
    ) -> "Pool":
        parts = [Pool(np.empty((0, 2)), np.empty(0), np.empty(0, np.int64), 0)]
        for chunk in Source(data, torch.device("cpu"), independent=independent).chunks():
            measure = weighed_by_length(support(chunk.pooled(), torch.float64), persistence_power)
            points = to_numpy(coordinates(measure.points, by_persistence)[0])
            masses = to_numpy(measure.masses[0])
            owners = np.repeat(np.arange(len(chunk)), np.diff(chunk.offsets))
            points, masses, owners = (x.compress(masses > 0, 0) for x in (points, masses, owners))
            skipped = frozenset() if len(masses) else _infinite_bars_in(chunk)
            parts.append(Pool(points, masses, owners, len(chunk), skipped))
        return Pool.join(parts)

    @staticmethod
    def join(pools: list["Pool"]) -> "Pool":
        firsts = np.cumsum([0, *(pool.diagrams for pool in pools)])
        owners = [pool.owners + first for pool, first in zip(pools, firsts, strict=False)]
        points = np.concatenate([pool.points for pool in pools])
        masses = np.concatenate([pool.masses for pool in pools])
        skipped = frozenset().union(*(pool.skipped for pool in pools if not len(masses)))
        return Pool(points, masses, np.concatenate(owners), int(firsts[-1]), skipped)

    def every(self, stride: int) -> "Pool":
        kept = self.owners % stride == 0
        count = len(range(0, self.diagrams, stride))
        return Pool(self.points[kept], self.masses[kept], self.owners[kept] // stride, count)

    def spread(self) -> float:
        """The root mean square distance of the mass from its centre."""
        if len(self.masses) == 0:
            return 0.0
        shares = self.masses / self.masses.sum()
        offsets = self.points - self.points[0]
        offsets -= np.einsum("i,ij->j", shares, offsets)
        return math.sqrt(np.einsum("i,ij,ij->", shares, offsets, offsets))

    def gram(self, bandwidth: float) -> np.ndarray:
        gram = np.zeros((self.diagrams, self.diagrams))
        for owners, rows, tiles in self._smoothed(bandwidth):
            for start, stop in pairwise(tiles.tolist()):
                present = owners[start:stop]
                block = rows[start:stop]
                if len(present) == len(gram):
                    gram += block @ block.T
                else:
                    gram[np.ix_(present, present)] += block @ block.T
        return gram

    def gram_sums(self, bandwidth: float) -> tuple[float, float]:
        """The sum and the trace of `gram`, which is not made."""
        from ._kernels.tiles import squared_norms

        if len(self.masses) == 0:
            return 0.0, 0.0
        points, entries, starts, tiles = self._tiled(bandwidth)
        norms = np.zeros((len(tiles) - 1, 2))

        def job(some: slice, stop: np.ndarray) -> None:
            bounds = tiles[some.start : some.stop + 1]
            squared_norms(points, self.masses, entries, starts, bounds, norms[some])

        run_by_cost(job, SECONDS_PER_ENTRY * np.diff(starts[tiles]), None)
        return tuple(norms.sum(0).tolist())

    def _tiled(self, bandwidth: float) -> tuple[np.ndarray, ...]:
        """The points in grid steps, and what `sort_into_tiles` makes of them."""
        from ._kernels.tiles import DEVIATION, sort_into_tiles

        middle = np.median(self.points[:: 1 + len(self.points) // MEDIAN_SAMPLE], 0)
        points = (self.points - middle) * (math.sqrt(2) * DEVIATION / bandwidth)
        if not max(points.max(), -points.min()) < FARTHEST_NODE:
            raise ValueError(
                f"a bandwidth of {bandwidth:g} is too small for points so far apart; cap or drop "
                "huge bars"
            )
        return points, *sort_into_tiles(points, self.owners)

    def _smoothed(self, bandwidth: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some tiles at a time: each row's diagram, the rows, and where each tile's rows start."""
        from ._kernels.tiles import TILE, smooth_rows

        if len(self.masses) == 0:
            return
        points, entries, starts, tiles = self._tiled(bandwidth)
        cuts = np.unique([*tiles.searchsorted(range(0, tiles[-1], ROWS_AT_ONCE)), len(tiles) - 1])
        for first, last in pairwise(cuts):
            own = starts[tiles[first] : tiles[last] + 1]
            rows = np.zeros((len(own) - 1, TILE, TILE))

            def smooth(part: slice, own: np.ndarray = own, rows: np.ndarray = rows) -> None:
                smooth_rows(
                    points, self.masses, entries, own[part.start : part.stop + 1], rows[part]
                )

            work = WORK_PER_ENTRY * int(own[-1] - own[0]) + WORK_PER_NODE * rows.size
            run_slices(smooth, len(rows), work)
            yield (
                self.owners[entries[own[:-1]] >> 2],
                rows.reshape(len(rows), -1),
                tiles[first : last + 1] - tiles[first],
            )


def _infinite_bars_in(chunk: Packed) -> frozenset[InfiniteBars | None]:
    diagrams = (chunk[index : index + 1].pooled() for index in range(len(chunk)))
    return frozenset(only_infinite_bars(*arrays_of(diagram))[0] for diagram in diagrams)
