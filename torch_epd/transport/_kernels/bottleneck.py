"""The bottleneck distance, for any masses, as a flow under a rising level.

At level δ, mass may move at most δ, and only points higher than δ must be served. `serve` routes
the rows' mass along augmenting paths, and raises δ only when a search proves that it is stuck.
A column never loses mass on such a path, so serving the rows and then, with the sides swapped,
the columns, serves both (Mendelsohn–Dulmage). The last δ is the distance.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels.jit import inner_kernel, kernel
from .cost import Cost
from .heap import doubled, drop_lowest, push
from .tree import Tree, ceilings_of, cheapest, raise_bonus

HANDFUL = 8  # Columns taken from the tree at a time.
END = -1


class Party(NamedTuple):
    """The rows or the columns."""

    tree: Tree
    order: np.ndarray  # Most persistent first.
    heights: np.ndarray
    unsent: np.ndarray
    slack: np.ndarray  # Mass that may go unserved, as it is within the weights' rounding.


class Flows(NamedTuple):
    """Moves of mass. Those into one column are chained, from `heads` through `links`."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray
    links: np.ndarray
    heads: np.ndarray


@inner_kernel
def _add(flows: Flows, count: int, i: int, j: int, mass: float) -> int:
    """Send mass from row i to column j, and return the number of moves."""
    move = flows.heads[j]
    for _ in range(32):  # A repeated move is harmless, and a chain may be very long.
        if move == END:
            break
        if flows.rows[move] == i:
            flows.masses[move] += mass
            return count
        move = flows.links[move]
    flows.rows[count], flows.columns[count], flows.masses[count] = i, j, mass
    flows.links[count], flows.heads[j] = flows.heads[j], count
    return count + 1


@inner_kernel
def _first_live(flows: Flows, move: int) -> int:
    while move != END and flows.masses[move] == 0:
        move = flows.links[move]
    return move


@inner_kernel
def _forgive(rows: Party, root: int, reached: np.ndarray) -> bool:
    """Write the root's mass off against the slack of its rivals, if that covers it."""
    slack = 0.0
    for i in reached:
        slack += rows.slack[i]
    if slack < rows.unsent[root]:
        return False
    for i in reached:
        rows.slack[i] *= 1 - rows.unsent[root] / slack
    rows.unsent[root] = 0.0
    return True


@inner_kernel
def _augment(
    rows: Party,
    columns: Party,
    flows: Flows,
    count: int,
    path: tuple[int, int, int],
    entries: np.ndarray,
    via: np.ndarray,
) -> int:
    """Push all that fits from the root to the last row, and on to its column or the diagonal."""
    root, last_row, last_column = path
    mass = (
        rows.unsent[root]
        if last_column < 0
        else min(rows.unsent[root], columns.unsent[last_column])
    )
    i = last_row
    while i != root:
        mass = min(mass, flows.masses[entries[i]])
        i = via[flows.columns[entries[i]]]
    rows.unsent[root] -= mass
    if last_column < 0:
        rows.unsent[last_row] += mass
    else:
        columns.unsent[last_column] -= mass
        count = _add(flows, count, last_row, last_column, mass)
    i = last_row
    while i != root:
        flows.masses[entries[i]] -= mass
        j = flows.columns[entries[i]]
        i = via[j]
        count = _add(flows, count, i, j, mass)
    return count


@kernel
def serve(
    rows: Party,
    columns: Party,
    flows: Flows,
    count: int,
    level: float,
    length: Cost,
    stop: np.ndarray,
) -> tuple[Flows, int, float]:
    """Serve every row above the level. Returns the moves, their number and the new level."""
    points, heights, tree = rows.tree.points, rows.heights, columns.tree
    n, m = len(heights), len(columns.heights)
    for move in range(count):
        j = flows.columns[move]
        flows.links[move], flows.heads[j] = flows.heads[j], move
    # Two views of the columns' tree: those with mass to spare, and those not yet reached.
    spare, unreached = np.zeros(m), np.zeros(m)
    for j in range(m):
        spare[j] = 0.0 if columns.unsent[j] > 0 else -np.inf
    spare_ceilings, unreached_ceilings = ceilings_of(tree, spare), ceilings_of(tree, unreached)
    found, gaps = np.empty(HANDFUL, np.int64), np.empty(HANDFUL)
    reached, entries, seen = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n, np.int64)
    hidden, via = np.empty(m, np.int64), np.empty(m, np.int64)
    keys, items = np.empty(n + 1), np.empty(n + 1, np.int64)  # Rows, by their next column's gap.
    search = 0

    for root in rows.order:
        while rows.unsent[root] > 0 and heights[root] > level and not stop[0]:
            search += 1
            reached[0], seen[root] = root, search
            row_count, looked, expanded, column_count, queued = 1, 0, 0, 0, 0
            way_out, last_row, last_column = np.inf, root, -1
            while True:
                # Breadth first, but every new row looks for a way out before any is expanded.
                while looked < row_count and way_out > level:
                    i, looked = reached[looked], looked + 1
                    if heights[i] < way_out:
                        way_out, last_row, last_column = heights[i], i, -1
                    x, y = points[i, 0], points[i, 1]
                    if cheapest(
                        tree, spare, spare_ceilings, x, y, way_out, length, found[:1], gaps
                    ):
                        way_out, last_row, last_column = gaps[0], i, found[0]
                if way_out <= level:
                    break
                if expanded < row_count and not (queued and keys[0] <= level):
                    i, expanded = reached[expanded], expanded + 1
                else:
                    next_level = min(way_out, keys[0]) if queued else way_out
                    if next_level > level:
                        if rows.slack[root] > 0 and _forgive(rows, root, reached[:row_count]):
                            break
                        level = next_level
                        continue
                    i = items[0]
                    queued = drop_lowest(keys, items, queued)

                x, y = points[i, 0], points[i, 1]
                near = cheapest(
                    tree, unreached, unreached_ceilings, x, y, way_out, length, found, gaps
                )
                for index in range(near):
                    if gaps[index] > level or index == HANDFUL - 1:
                        queued = push(keys, items, queued, gaps[index], i)
                        break
                    j = found[index]
                    unreached[j], via[j] = -np.inf, i
                    hidden[column_count], column_count = j, column_count + 1
                    move = flows.heads[j] = _first_live(flows, flows.heads[j])
                    while move != END:
                        other = flows.rows[move]
                        if seen[other] != search:
                            seen[other], entries[other] = search, move
                            reached[row_count], row_count = other, row_count + 1
                        flows.links[move] = _first_live(flows, flows.links[move])
                        move = flows.links[move]

            for j in hidden[:column_count]:
                raise_bonus(unreached, unreached_ceilings, j, 0.0)
            if way_out <= level:
                while count + row_count + 1 > len(flows.rows):
                    grown = doubled(flows.rows), doubled(flows.columns), doubled(flows.masses)
                    flows = Flows(grown[0], grown[1], grown[2], doubled(flows.links), flows.heads)
                count = _augment(
                    rows, columns, flows, count, (root, last_row, last_column), entries, via
                )
                if last_column >= 0 and columns.unsent[last_column] <= 0:
                    spare[last_column] = -np.inf
    return flows, count, level
