"""Hard binning in one fused pass.

A vectorised sweep finds the bins of a block of points by arithmetic. Only the edges themselves
can place a point that is within rounding of one, so those few get a second look.
"""

import numpy as np

from ..._core.compiling import inner_kernel, kernel

BLOCK = 1024
OUTSIDE, UNSURE = -1, -2


@inner_kernel
def _scale(edges: np.ndarray) -> tuple[float, float]:
    """Bins per unit, and how far rounding can move a point or an edge, in bins."""
    per_unit = (len(edges) - 1) / (edges[-1] - edges[0])
    return per_unit, 1e-14 * max(abs(edges[0]), abs(edges[-1])) * per_unit


@inner_kernel
def _exact_bin(value: float, edges: np.ndarray, per_unit: float) -> int:
    last = len(edges) - 2
    index = min(int((value - edges[0]) * per_unit), last)
    while value < edges[index]:
        index -= 1
    while index < last and value >= edges[index + 1]:
        index += 1
    return index


@inner_kernel
def _guess_bins(
    flat: np.ndarray,
    mask: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    by_persistence: bool,
    bins: np.ndarray,
) -> None:
    left, right, bottom, top, width = rows[0], rows[-1], columns[0], columns[-1], len(columns) - 1.0
    (per_row, row_doubt), (per_column, column_doubt) = _scale(rows), _scale(columns)
    for i in range(len(mask)):
        birth, death = np.float64(flat[2 * i]), np.float64(flat[2 * i + 1])
        y = death - birth if by_persistence else death
        inside = (
            mask[i]
            & (left <= birth)
            & (birth <= right)
            & (bottom <= y)
            & (y <= top)
            & (birth != death)
        )
        u, v = (birth - left) * per_row, (y - bottom) * per_column
        row, column = np.floor(u), np.floor(v)
        # A birth on the first edge is common in degree 0, and is in no doubt.
        sure = (abs(u - row - 0.5) < 0.5 - row_doubt) | (birth == left)
        sure &= abs(v - column - 0.5) < 0.5 - column_doubt
        bins[i] = np.int32((row * width + column if sure else UNSURE) if inside else OUTSIDE)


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
    bins, per_row, per_column = np.empty(BLOCK, np.int32), _scale(rows)[0], _scale(columns)[0]
    counting = len(weights) == 0 and power == 0
    for s in range(len(histograms)):
        histogram = histograms[s].ravel()
        for start in range(bounds[s], bounds[s + 1], BLOCK):
            stop = min(start + BLOCK, bounds[s + 1])
            flat = points[start:stop].ravel()
            _guess_bins(flat, mask[start:stop], rows, columns, by_persistence, bins)
            for i in range(stop - start):
                if counting and bins[i] >= 0:
                    histogram[np.uint32(bins[i])] += 1
                elif bins[i] != OUTSIDE:
                    birth, death, index = (
                        np.float64(flat[2 * i]),
                        np.float64(flat[2 * i + 1]),
                        bins[i],
                    )
                    if index == UNSURE:
                        column = _exact_bin(
                            death - birth if by_persistence else death, columns, per_column
                        )
                        index = _exact_bin(birth, rows, per_row) * (len(columns) - 1) + column
                    mass = weights[start + i] if len(weights) else 1.0
                    if power != 0:
                        mass *= abs(death - birth) if power == 1 else abs(death - birth) ** power
                    histogram[index] += mass
