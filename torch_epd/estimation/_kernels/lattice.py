"""A signed measure, smoothed onto one square tile of a lattice at a time. Lengths are in steps.

The MMD's kernel is the inner product of two Gaussians that are √2 narrower, and a sum over nodes
gives that integral to rounding. So a squared norm is the sum of the smoothed measure's squares,
and a gradient is gathered from the nodes that its point was spread on.

A point at `place` in its own tile is centred at `place + LEAD`, so that it reaches only that tile
and the next on each axis. An entry is 4 · point + which of these four. Between tiles, the buffer
that they all use holds zeros.
"""

import numpy as np

from ..._core.compiling import decay, int64, step_kernel, summing_kernel

WINDOW = 32  # Nodes that a point reaches on each axis.
LEAD = WINDOW // 2 - 1
# Steps in a bandwidth. With fewer, the sum is not the integral; with more, the window cuts the
# Gaussian short. Here each costs about 5·10⁻¹⁶.
RESOLUTION = 2.7


@step_kernel
def _window(places: np.ndarray, entry: int, axis: int, side: int) -> tuple[int, float]:
    """The first of WINDOW nodes that hold all an entry reaches, and its offset from the centre."""
    place = places[entry >> 2, axis]
    shift = side * (entry >> axis & 1)
    first = min(max(int64(place) - shift, 0), side - WINDOW)
    return first, (first + shift - LEAD) - place


@summing_kernel
def _profile(offset: float, rate: float, values: np.ndarray) -> None:
    for node in range(WINDOW):
        gap = offset + node
        value = decay(rate * gap * gap)
        values[node] = value if abs(gap) < WINDOW / 2 else 0.0


@step_kernel
def _columns(left: int, side: int) -> tuple[np.uint64, np.uint64]:
    """A window's first column and its width. A loop of known length would not be vectorised."""
    return np.uint64(left), np.uint64(min(WINDOW, side - left))


@summing_kernel
def _spread(
    places: np.ndarray,
    masses: np.ndarray,
    entries: np.ndarray,
    rate: float,
    tile: np.ndarray,
    box: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Add the entries' Gaussians to the tile, and widen the box to hold them."""
    down = np.empty(WINDOW)
    across = np.empty(WINDOW)
    for entry in entries:
        if stop[0]:
            return
        top, row_offset = _window(places, entry, 0, len(tile))
        left, column_offset = _window(places, entry, 1, len(tile))
        _profile(row_offset, rate, down)
        _profile(column_offset, rate, across)
        start, width = _columns(left, len(tile))
        for x in range(WINDOW):
            weight = masses[entry >> 2] * down[x]
            if weight != 0:
                for y in range(width):
                    tile[np.uint64(top + x), start + y] += weight * across[y]
        box[0] = min(box[0], top)
        box[1] = max(box[1], top + WINDOW)
        box[2] = min(box[2], left)
        box[3] = max(box[3], left + WINDOW)


@summing_kernel
def _sum_of_squares(tile: np.ndarray, box: np.ndarray) -> float:
    total = 0.0
    for x in range(box[0], box[1]):
        line = 0.0
        for y in range(box[2], box[3]):
            line += tile[x, np.uint64(y)] * tile[x, np.uint64(y)]
        total += line
    return total


@step_kernel
def _clear(tile: np.ndarray, box: np.ndarray) -> None:
    """Zero what is in the box, and empty that."""
    for x in range(box[0], box[1]):
        for y in range(box[2], box[3]):
            tile[x, np.uint64(y)] = 0.0
    box[0] = box[2] = len(tile)
    box[1] = box[3] = 0


@summing_kernel
def squared_norms(
    places: np.ndarray,
    masses: np.ndarray,
    entries: np.ndarray,
    starts: np.ndarray,
    rate: float,
    tile: np.ndarray,
    stop: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Write, at each tile's two runs of entries, its sum of squares once that run is added."""
    box = np.zeros(4, np.int64)
    for run in range(len(norms)):
        if run % 2 == 0:
            _clear(tile, box)
        _spread(places, masses, entries[starts[run] : starts[run + 1]], rate, tile, box, stop)
        norms[run] = _sum_of_squares(tile, box)


@summing_kernel
def gather(
    places: np.ndarray,
    masses: np.ndarray,
    entries: np.ndarray,
    starts: np.ndarray,
    rate: float,
    tile: np.ndarray,
    stop: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to (N, 3) sums the smoothed measure times each point's Gaussian, and their moments."""
    box = np.zeros(4, np.int64)
    down = np.empty(WINDOW)
    across = np.empty(WINDOW)
    columns = np.empty(WINDOW)
    moments = np.empty(WINDOW)
    for run in range(0, len(starts) - 1, 2):
        members = entries[starts[run] : starts[run + 2]]
        _clear(tile, box)
        _spread(places, masses, members, rate, tile, box, stop)
        for entry in members:
            if stop[0]:
                return
            top, row_offset = _window(places, entry, 0, len(tile))
            left, column_offset = _window(places, entry, 1, len(tile))
            _profile(row_offset, rate, down)
            _profile(column_offset, rate, across)
            for y in range(WINDOW):
                columns[y] = moments[y] = 0.0
            for x in range(WINDOW):
                weight = down[x]
                moment = weight * (row_offset + x)
                if weight != 0:
                    for y in range(WINDOW):
                        node = tile[np.uint64(top + x), np.uint64(left + y)]
                        columns[y] += weight * node
                        moments[y] += moment * node
            value = row_moment = column_moment = 0.0
            for y in range(WINDOW):
                value += columns[y] * across[y]
                row_moment += moments[y] * across[y]
                column_moment += columns[y] * across[y] * (column_offset + y)
            sums[entry >> 2, 0] += value
            sums[entry >> 2, 1] += row_moment
            sums[entry >> 2, 2] += column_moment
