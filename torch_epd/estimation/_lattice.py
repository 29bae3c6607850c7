"""The difference of two measures on an endless lattice, of which only tiles in reach are made."""

import math

import numpy as np

FEWEST_NODES = 64  # On a tile's side; the most is twice that. Larger tiles would leave the cache.
EPSILON = 2.0**-52


class Lattice:
    """(N, 2) points with signed masses, the first measure's `split` in front, sorted into tiles.

    A tile's width is a power of two. So a point's tile, and its place there, are as exact far from
    the origin as near it.
    """

    def __init__(
        self, points: np.ndarray, masses: np.ndarray, split: int, bandwidth: float
    ) -> None:
        from ._kernels.lattice import RESOLUTION, WINDOW

        width = 2.0 ** math.ceil(math.log2(FEWEST_NODES * bandwidth / RESOLUTION))
        self._side = math.ceil(RESOLUTION * width / bandwidth)
        self._step = width / self._side
        self._rate = -((self._step / bandwidth) ** 2)
        self._unit = -2 * self._rate / math.pi  # Makes a unit mass's squares sum to one.
        corners = _corners(points, width)
        self._places = (points - corners) / width * self._side
        self._masses = masses
        spills = self._places >= self._side - (WINDOW - 1)
        self._entries, self._starts = _sorted_entries(corners, width, spills, split)

    def squared_norm(self, stop: np.ndarray) -> float:
        """It is zero if the rounding of the sums at the nodes could have made all of it."""
        from ._kernels.lattice import squared_norms

        norms = np.empty(len(self._starts) - 1)
        squared_norms(*self._arguments(), stop, norms)
        first = norms[::2].sum()
        difference = norms[1::2].sum()
        is_rounding = difference < (len(self._masses) * EPSILON) ** 2 * first < math.inf
        return 0.0 if is_rounding else self._unit * difference

    def field(self, stop: np.ndarray) -> np.ndarray:
        """(N, 3): the sum of mass · kernel at each point, and its slopes."""
        from ._kernels.lattice import gather

        sums = np.zeros((len(self._masses), 3))
        gather(*self._arguments(), stop, sums)
        slope = -2 * self._rate / self._step
        return sums * (self._unit * np.array([1, slope, slope]))

    def _arguments(
        self,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]:
        tile = np.zeros((self._side, self._side))
        return self._places, self._masses, self._entries, self._starts, self._rate, tile


def _corners(points: np.ndarray, width: float) -> np.ndarray:
    """Each coordinate, rounded down to whole widths. One too large to divide is whole already."""
    with np.errstate(over="ignore"):
        corners = np.floor(points / width) * width
    return np.where(np.isfinite(corners), corners, points)


def _tile_numbers(corners: np.ndarray, width: float) -> np.ndarray:
    """Number the tiles along one axis, with a single number for each stretch of empty ones."""
    distinct = np.unique(corners)
    with np.errstate(over="ignore"):
        steps = 1 + (np.diff(distinct, prepend=distinct[:1]) > width)
    return steps.cumsum()[distinct.searchsorted(corners)]


def _sorted_entries(
    corners: np.ndarray, width: float, spills: np.ndarray, split: int
) -> tuple[np.ndarray, np.ndarray]:
    """The entries by tile, and where their runs start. A tile has a run for each measure."""
    rows, columns = (_tile_numbers(axis, width) for axis in corners.T)
    stride = columns.max(initial=0) + 2
    reached = np.ones((len(corners), 4), bool)
    reached[:, 1:3] = spills
    reached[:, 3] = spills[:, 0] & spills[:, 1]
    entries = np.flatnonzero(reached)
    neighbours = np.array([0, stride, 1, stride + 1])
    tiles = (rows * stride + columns)[entries >> 2] + neighbours[entries & 3]
    runs = 2 * tiles + (entries >= 4 * split)
    # NumPy sorts narrow integers in linear time.
    order = runs.astype(np.min_scalar_type(runs.max(initial=0))).argsort(kind="stable")
    runs = runs[order]
    tiles = runs >> 1
    in_use = tiles[np.diff(tiles, prepend=-1) > 0]
    starts = runs.searchsorted((2 * in_use[:, None] + np.arange(2)).ravel())
    return entries[order], np.append(starts, len(entries))
