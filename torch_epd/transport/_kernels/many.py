"""Match many small pairs in one call. Between small pairs, Python would cost more than they do."""

import numpy as np

from ..._kernels.jit import inner_kernel, kernel
from .cost import Cost, pair_cost
from .heap import drop_lowest, push
from .matching import Party, settle
from .tree import Tree, build, longest_shortest_move


@kernel
def _party(
    points: np.ndarray, real: np.ndarray, height_factor: float
) -> tuple[Party, np.ndarray, np.ndarray]:
    """A diagram's party, with no costs yet, and its points' slots and heights."""
    slots, n = np.empty(len(real), np.int64), 0
    for slot in range(len(real)):
        slots[n] = slot
        n += real[slot]
    boxes = build(points, slots[:n])
    chosen, heights, keys = np.empty((n, 2)), np.empty(n), np.empty(n)
    order, partners = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        chosen[i, 0], chosen[i, 1], partners[i] = points[slots[i], 0], points[slots[i], 1], -1
        heights[i] = abs(chosen[i, 1] - chosen[i, 0]) * height_factor
        push(keys, order, i, heights[i], i)
    for size in range(n, 0, -1):  # Heapsort, highest first.
        lowest = order[0]
        order[drop_lowest(keys, order, size)] = lowest
    return Party(Tree(chosen, boxes), order, np.empty(n), np.zeros(n), partners), slots, heights


@inner_kernel
def _price(party: Party, heights: np.ndarray, cost: Cost, cap: float) -> bool:
    """Fill in the costs to the diagonal. False if one would need the cap."""
    for i in range(len(heights)):
        party.to_diagonal[i] = (heights[i] * cost.per_unit) ** cost.p
        if not party.to_diagonal[i] < cap:
            return False
    return True


@kernel
def match_many(
    points: tuple[np.ndarray, np.ndarray],
    real: tuple[np.ndarray, np.ndarray],
    pairs: np.ndarray,
    metric: tuple[float, float, float],
    cap: float,
    stop: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Write each pair's moves, as (2, moves) slots and lengths, and how many there are.

    `metric` is p, the ground norm and its height factor. A pair that needs more care than a
    first guess at the unit keeps its count as it was.
    """
    p, norm, height_factor = metric
    length = Cost(1.0, norm, 1.0)
    for index in range(len(pairs)):
        a, b = pairs[index, 0], pairs[index, 1]
        rows, row_slots, row_heights = _party(points[0][a], real[0][a], height_factor)
        columns, column_slots, column_heights = _party(points[1][b], real[1][b], height_factor)
        x, y = rows.tree.points, columns.tree.points
        unit = longest_shortest_move(x, row_heights, rows.order, columns.tree, length, 0.0)
        unit = longest_shortest_move(y, column_heights, columns.order, rows.tree, length, unit)
        cost = Cost(p, norm, 1 / unit)
        if not (
            _price(rows, row_heights, cost, cap) and _price(columns, column_heights, cost, cap)
        ):
            continue
        if not (
            settle(rows, columns, cost, np.inf, stop) and settle(columns, rows, cost, np.inf, stop)
        ):
            return
        count = 0
        for i, j in enumerate(rows.partners):
            ends[index, 0, count], ends[index, 1, count] = (
                row_slots[i],
                column_slots[j] if j >= 0 else -1,
            )
            lengths[index, count] = pair_cost(x, i, y, j, length) if j >= 0 else row_heights[i]
            count += 1
        for j, i in enumerate(columns.partners):
            if i < 0:
                ends[index, 0, count], ends[index, 1, count] = -1, column_slots[j]
                lengths[index, count] = column_heights[j]
                count += 1
        counts[index] = count
