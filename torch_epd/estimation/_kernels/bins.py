"""Hard binning in one fused pass."""

import numpy as np

from ..._jit import inner_kernel


@inner_kernel
def _bin(value: float, edges: np.ndarray, per_unit: float) -> np.uint64:
    """The bin of a value within the range. Arithmetic guesses, and the edges decide."""
    one, last = np.uint64(1), np.uint64(len(edges) - 2)  # Unsigned: no test for a negative index.
    index = min(np.uint64(np.int64((value - edges[0]) * per_unit)), last)
    while value < edges[index]:
        index -= one
    while value >= edges[index + one] and index < last:
        index += one
    return index


@inner_kernel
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
    left, right, bottom, top = rows[0], rows[-1], columns[0], columns[-1]
    per_row, per_column = (len(rows) - 1) / (right - left), (len(columns) - 1) / (top - bottom)
    for s in range(len(histograms)):
        histogram = histograms[s]
        for slot in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
            birth, death = np.float64(points[slot, 0]), np.float64(points[slot, 1])
            y = death - birth if by_persistence else death
            if mask[slot] and left <= birth <= right and bottom <= y <= top and birth != death:
                mass = weights[slot] if len(weights) else 1.0
                if power != 0:
                    mass *= abs(death - birth) if power == 1 else abs(death - birth) ** power
                histogram[_bin(birth, rows, per_row), _bin(y, columns, per_column)] += mass
