"""Hard binning in one fused pass.

A vectorised sweep finds the bins of a block of points by arithmetic, in their own dtype. Only the
edges themselves can place a point that is within rounding of one, so those few get a second look.
"""

import numpy as np

from ..._core.compiling import inner_kernel, kernel, list_flags

BLOCK = 1024
WAYS = 4  # Copies of the counts. Neighbours often share a bin, and would wait for one another.


@inner_kernel
def _exact_bin(value: float, edges: np.ndarray) -> int:
    """Or −1, outside the edges."""
    if not edges[0] <= value <= edges[-1]:
        return -1
    last = len(edges) - 2
    index = min(int((value - edges[0]) / (edges[-1] - edges[0]) * (last + 1)), last)
    while value < edges[index]:
        index -= 1
    while index < last and value >= edges[index + 1]:
        index += 1
    return index


@inner_kernel
def _describe(edges: np.ndarray, precision: float, axis: np.ndarray) -> None:
    """The first edge, bins per unit, bins, and how near a bin's middle a point is surely in it."""
    per_unit = (len(edges) - 1) / (edges[-1] - edges[0])
    axis[0], axis[1], axis[2] = edges[0], per_unit, len(edges) - 1
    doubt = (8 * precision + 1e-14) * max(abs(edges[0]), abs(edges[-1])) * per_unit
    axis[3] = 0.5 - doubt if 1e-30 < per_unit < 1e30 else -1.0  # Else float32 cannot hold it.


@inner_kernel
def _guess_bins(
    flat: np.ndarray,
    mask: np.ndarray,
    axes: np.ndarray,
    first_edge: float,
    by_persistence: bool,
    bins: np.ndarray,
    unsure: np.ndarray,
) -> None:
    """A point that is not surely in a bin gets the one past the last."""
    left, per_row, height, row_reach = axes[0, 0], axes[0, 1], axes[0, 2], axes[0, 3]
    bottom, per_column, width, column_reach = axes[1, 0], axes[1, 1], axes[1, 2], axes[1, 3]
    half, zero, exact_left = flat.dtype.type(0.5), flat.dtype.type(0), left == first_edge
    stride, nowhere = np.int32(width), np.int32(np.int32(height) * np.int32(width))
    for i in range(len(mask)):
        birth, death = flat[2 * i], flat[2 * i + 1]
        u = (birth - left) * per_row
        v = ((death - birth if by_persistence else death) - bottom) * per_column
        row, column = np.floor(u), np.floor(v)
        # A birth on the first edge is common in degree 0, and is in no doubt.
        sure = (abs(u - row - half) < row_reach) | (exact_left & (birth == left))
        sure &= abs(v - column - half) < column_reach
        real = mask[i] & (birth != death)
        inside = real & sure & (u >= zero) & (u < height) & (v >= zero) & (v < width)
        row, column = (row, column) if inside else (zero, zero)
        bins[i] = np.int32(np.int32(row) * stride + np.int32(column)) if inside else nowhere
        unsure[i] = real & ~sure


@inner_kernel
def _mass(flat: np.ndarray, weights: np.ndarray, power: float, i: int) -> float:
    mass = weights[i] if len(weights) else 1.0
    length = abs(np.float64(flat[2 * i + 1]) - flat[2 * i])
    return mass if power == 0 else mass * length if power == 1 else mass * length**power


@kernel
def add_to_bins(
    points: np.ndarray,
    mask: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    by_persistence: bool,
    power: float,
    bounds: np.ndarray,
    histograms: np.ndarray,
) -> None:
    """Add the slots from `bounds[s]` to `bounds[s + 1]` to `histograms[s]`."""
    axes, width = np.empty((2, 4), points.dtype), len(columns) - 1
    _describe(rows, np.finfo(points.dtype).eps, axes[0])
    _describe(columns, np.finfo(points.dtype).eps, axes[1])
    bins = np.empty(BLOCK, np.uint32)
    unsure = np.empty(BLOCK, np.bool_)
    places = np.empty(BLOCK, np.int64)
    nowhere = (len(rows) - 1) * width
    for s in range(len(histograms)):
        histogram, slots = histograms[s].ravel(), bounds[s + 1] - bounds[s]
        counting = len(weights) == 0 and power == 0 and WAYS * nowhere < slots < 1 << 32
        counts = np.zeros(WAYS * (nowhere + 1) * counting, np.uint32)
        for start in range(bounds[s], bounds[s + 1], BLOCK):
            stop = min(start + BLOCK, bounds[s + 1])
            flat, masses = points[start:stop].ravel(), weights[start:stop]
            _guess_bins(flat, mask[start:stop], axes, rows[0], by_persistence, bins, unsure)
            for i in places[: list_flags(unsure, stop - start, places)]:
                birth, death = np.float64(flat[2 * i]), np.float64(flat[2 * i + 1])
                row = _exact_bin(birth, rows)
                column = _exact_bin(death - birth if by_persistence else death, columns)
                bins[i] = row * width + column if min(row, column) >= 0 else nowhere
            if counting:
                for i in range(stop - start):
                    counts[np.uint64(WAYS * bins[i] + (i & (WAYS - 1)))] += 1
            else:
                for i in range(stop - start):
                    if bins[i] != nowhere:
                        histogram[bins[i]] += _mass(flat, masses, power, i)
        for index in range(len(counts) - WAYS):
            histogram[index // WAYS] += counts[index]
