"""Smoothed diagrams on the square tiles of an endless grid. Coordinates are in grid steps."""

import math

import numpy as np

from ..._core.compiling import int64, kernel, sort_by, step_kernel

TILE = 32  # Nodes on a side.
DEVIATION = 1.1  # Sums over the nodes then equal integrals to 10⁻⁵.
WINDOW = 10  # Nodes that a point reaches on each axis.


@step_kernel
def _first_node(value: float) -> float:
    return np.floor(value) - (WINDOW // 2 - 1)


@kernel
def sort_into_tiles(
    points: np.ndarray, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries, where each row of them starts, and where each tile's rows start.

    An entry is 4 · point + which of its up to four tiles. A row is one diagram's part of a tile.
    """
    entries, count = np.empty(4 * len(points), np.uint32), 0
    for i in range(len(points)):
        across = (
            _tile(points[i, 0], 1) > _tile(points[i, 0], 0),
            _tile(points[i, 1], 1) > _tile(points[i, 1], 0),
        )
        for corner in range(4):
            entries[count] = 4 * i + corner
            count += (across[0] or corner & 1 == 0) and (across[1] or corner & 2 == 0)
    entries, keys = entries[:count], np.empty((2, count))
    for axis in (1, 0):
        for at, entry in enumerate(entries):
            keys[axis, at] = _tile(points[entry >> 2, axis], int64(entry >> axis & 1))
        sort_by(keys[axis], entries)
    rows = np.empty(count + 1, np.int64)
    tiles = np.empty(count + 1, np.int64)
    row_count = 0
    tile_count = 0
    for at, entry in enumerate(entries):
        keys[1, at] = _tile(points[entry >> 2, 1], int64(entry >> 1 & 1))
        fresh = at == 0 or keys[0, at] != keys[0, at - 1] or keys[1, at] != keys[1, at - 1]
        if fresh:
            tiles[tile_count], tile_count = row_count, tile_count + 1
        if fresh or owners[entry >> 2] != owners[entries[at - 1] >> 2]:
            rows[row_count], row_count = at, row_count + 1
    rows[row_count], tiles[tile_count] = count, row_count
    return entries, rows[: row_count + 1], tiles[: tile_count + 1]


@step_kernel
def _tile(value: float, last: int) -> float:
    """That of the first node that a point reaches, or of the last."""
    return np.floor((_first_node(value) + last * (WINDOW - 1)) / TILE)


@step_kernel
def _profile(value: float, last: int, weights: np.ndarray) -> int:
    """Write the Gaussian at the window's nodes, each from the one before. Returns its place."""
    first, rate = _first_node(value), -0.5 / DEVIATION**2
    gap = first - value
    weight, ratio = math.exp(rate * gap * gap), math.exp(rate * (2 * gap + 1))
    for node in range(WINDOW):
        weights[node], weight, ratio = weight, weight * ratio, ratio * math.exp(2 * rate)
    return int64(min(max(first - TILE * _tile(value, last), -WINDOW), TILE))


@kernel
def smooth_rows(
    points: np.ndarray,
    masses: np.ndarray,
    entries: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill (R, TILE, TILE) rows, scaled so that a unit mass has the norm one."""
    across = np.empty(WINDOW)
    along = np.empty(WINDOW)
    canvas = np.empty((TILE + 2 * WINDOW, TILE + 2 * WINDOW))
    for row in range(len(rows)):
        canvas[:] = 0.0
        for entry in entries[starts[row] : starts[row + 1]]:
            i, mass = entry >> 2, masses[entry >> 2] / (math.sqrt(math.pi) * DEVIATION)
            top = _profile(points[i, 0], entry & 1, across)
            left = _profile(points[i, 1], entry >> 1 & 1, along)
            for x in range(WINDOW):
                line, weight = canvas[top + WINDOW + x][left + WINDOW :], mass * across[x]
                for y in range(WINDOW):
                    line[y] += weight * along[y]
        for x in range(TILE):
            for y in range(TILE):
                rows[row, x, y] = canvas[x + WINDOW, y + WINDOW]
