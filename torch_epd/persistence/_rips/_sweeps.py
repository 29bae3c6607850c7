"""Degrees 0 and 1 by our own kernels: a spanning tree, or one sweep over the edges."""

import numpy as np

from .._bars import NO_CELL, CriticalSimplices
from .._inputs import Clouds

WORTH_BANDS = 80  # Points. Among fewer, it is about as quick to sort every edge.
FIRST_ROOM = 4  # Entries of vectors for each edge, and the factor by which that grows if it must.


def by_sweeps(
    clouds: Clouds, items: slice, degrees: list[int], field: int, limit: float, stop: np.ndarray
) -> dict[int, CriticalSimplices]:
    starts = clouds.starts[items.start : items.stop + 1]
    firsts = clouds.firsts[items.start : items.stop + 1]
    sizes = firsts[1:] - firsts[:-1]
    if degrees == [0]:
        from ._kernels.spanning_tree import spanning_forests

        forests = spanning_forests(clouds.data, starts, firsts, clouds.is_matrix, limit, stop)
        return {0: CriticalSimplices(sizes, *forests)}
    from ._kernels import loops
    from ._kernels.classes import new_vectors
    from ._kernels.edges import new_edges

    n = int(sizes.max(initial=0))
    points = int(firsts[-1] - firsts[0])
    edges = new_edges(n, clouds.width)
    pending = np.empty(n) if n >= WORTH_BANDS else None
    graph = loops.new_graph(n)
    # The edges that start classes make no triangle, so there are at most n² / 4.
    most = points + int(sizes @ sizes) // 4
    bars = loops.Bars(np.empty((most, 2)), np.empty((most, 2, 2), np.int64))
    bars.values[:points] = 0, np.inf
    bars.ends[:points] = NO_CELL
    counts = np.zeros(len(sizes), np.int64)
    room = len(edges.lengths)
    has_fitted = False
    while not has_fitted:
        room *= FIRST_ROOM
        store = new_vectors(len(edges.lengths), n * n // 4, room, field)
        has_fitted = loops.sweep_clouds(
            clouds.data, starts, firsts, limit, pending, edges, graph, store, bars, counts, stop
        )
    # Copies, as the bars lie in far larger arrays.
    components = CriticalSimplices(sizes, *(array[:points].copy() for array in bars))
    order = points + _finite_first(counts, bars.values[points : points + counts.sum(), 1])
    cycles = CriticalSimplices(counts, *(array.take(order, 0) for array in bars))
    # Only a batch of no clouds comes here with a higher degree.
    return dict.fromkeys(degrees, cycles) | {0: components}


def _finite_first(counts: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """Within each cloud: the finite bars from the eldest on, then the rest from the youngest."""
    ages = np.arange(len(deaths))
    is_infinite = deaths == np.inf
    if not is_infinite.any():
        return ages
    owners = np.arange(len(counts)).repeat(counts)
    return np.lexsort([np.where(is_infinite, -ages, ages), is_infinite, owners])
