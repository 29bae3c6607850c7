"""Optimal matching of unit masses, by shortest augmenting paths.

Rows and columns have potentials f and g. They keep f_i + g_j ≤ C_ij, with equality on matched
pairs, and none exceeds its point's cost to the diagonal. The matching is optimal once every
unmatched point's potential equals that cost. `settle` brings this about for the rows without
undoing it for any column, so one call for each side solves the problem.

The potentials start at zero, and move in all by no more than the optimal cost. A huge bar that
finds a partner therefore never puts its huge diagonal cost into a sum.

No cost matrix is built. A row lists its few cheapest columns by C_ij − g_j. Within a call g only
falls, so the last listed value, the row's horizon, bounds all other columns for good. The list
is renewed only when a search gets that far.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels.jit import inner_kernel, kernel
from .cost import Cost, pair_cost
from .heap import doubled, drop_lowest, push
from .tree import Tree, ceilings_of, cheapest

FIRST_WIDTH = 4
WIDEST = 128  # A row that outgrows this many columns is compared with all of them.


class Party(NamedTuple):
    """The rows or the columns."""

    tree: Tree
    order: np.ndarray  # Most persistent first.
    to_diagonal: np.ndarray
    potentials: np.ndarray
    partners: np.ndarray  # −1 for none.


class Shortlists(NamedTuple):
    """Each row's list is a run of entries, in the order of their values when it was made."""

    starts: np.ndarray
    lengths: np.ndarray
    widths: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    costs: np.ndarray


@inner_kernel
def _renew(
    lists: Shortlists, i: int, rows: Party, columns: Party, ceilings: np.ndarray, cost: Cost
) -> float:
    """Refill row i's list, and return its horizon."""
    points, start, width = rows.tree.points, lists.starts[i], lists.widths[i]
    found, values = lists.columns[start : start + width], lists.values[start : start + width]
    x, y, bound = points[i, 0], points[i, 1], rows.to_diagonal[i]
    length = cheapest(columns.tree, columns.potentials, ceilings, x, y, bound, cost, found, values)
    for entry in range(length):
        lists.costs[start + entry] = pair_cost(points, i, columns.tree.points, found[entry], cost)
    lists.lengths[i] = length
    return values[width - 1] if length == width else np.inf


@inner_kernel
def _augment(root: int, i: int, j: int, via: np.ndarray, rows: Party, columns: Party) -> None:
    """Give row i the column j, or the diagonal, and pass each freed column back to the root."""
    if j < 0:
        rows.potentials[i] = rows.to_diagonal[i]
    while True:
        rows.partners[i], freed = j, rows.partners[i]
        if j >= 0:
            columns.partners[j] = i
        if i == root:
            return
        i, j = via[freed], freed


@kernel
def settle(rows: Party, columns: Party, cost: Cost, patience: float, stop: np.ndarray) -> bool:
    """Run Dijkstra from each unsettled row, to a free column or to the diagonal.

    Gives up, returning False, on `stop` or once the row scans are on course to pass `patience`.
    """
    f, g, row_of, to_diagonal = (
        rows.potentials,
        columns.potentials,
        columns.partners,
        rows.to_diagonal,
    )
    n, m = len(f), len(g)
    ceilings = ceilings_of(columns.tree, g)
    room, used = 2 * n * min(WIDEST, 2 * m + FIRST_WIDTH), 0  # Pages never written cost nothing.
    starts, lengths, widths = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    listed, values, costs = np.empty(room, np.int64), np.empty(room), np.empty(room)
    lists = Shortlists(starts, lengths, widths, listed, values, costs)
    horizons, renewed_in, row_distances = np.empty(n), np.zeros(n, np.int64), np.empty(n)
    # `seen[j]` is the number of the search that reached column j, negated once j is final.
    seen, distances, via = np.zeros(m, np.int64), np.empty(m), np.empty(m, np.int64)
    final, scans = np.empty(m, np.int64), 0
    # The heap holds reached columns j, and ~i for rows whose horizon may be reached.
    keys, items = np.empty(2 * m + 64), np.empty(2 * m + 64, np.int64)

    for search in range(1, n + 1):
        root = rows.order[search - 1]
        if rows.partners[root] >= 0 or f[root] >= to_diagonal[root]:
            continue
        if stop[0] or scans > 4 * n + patience * (search / n) ** 2:
            return False
        shortest, last_row, last_column = np.inf, root, -1
        queued = finished = 0
        i, at_horizon, row_distances[root] = root, True, 0.0
        while i >= 0:
            scans += 1
            base = row_distances[i] - f[i]
            if base + to_diagonal[i] < shortest:
                shortest, last_row, last_column = base + to_diagonal[i], i, -1

            outgrown = at_horizon and (widths[i] == 0 or renewed_in[i] == search)
            scan_all = outgrown and widths[i] == WIDEST
            if outgrown and not scan_all:
                widths[i] = max(FIRST_WIDTH, 2 * widths[i])
                starts[i], used = used, used + widths[i]
            if at_horizon and not scan_all:
                horizons[i], renewed_in[i] = _renew(lists, i, rows, columns, ceilings, cost), search

            if queued + m + 2 > len(keys):
                keys, items = doubled(keys), doubled(items)
            for entry in range(m if scan_all else lengths[i]):
                if scan_all:
                    j, step = (
                        entry,
                        pair_cost(rows.tree.points, i, columns.tree.points, entry, cost),
                    )
                elif base + values[starts[i] + entry] < shortest:
                    j, step = listed[starts[i] + entry], costs[starts[i] + entry]
                else:
                    break
                through = base + step - g[j]
                if through >= shortest or seen[j] == -search:
                    continue
                if seen[j] != search or through < distances[j]:
                    seen[j], distances[j], via[j] = search, through, i
                    if row_of[j] < 0:
                        shortest, last_row, last_column = through, i, j
                    else:
                        queued = push(keys, items, queued, through, j)
            if not scan_all and base + horizons[i] < shortest:
                queued = push(keys, items, queued, base + horizons[i], ~i)

            i = -1
            while i < 0 and queued > 0 and keys[0] < shortest:
                item = items[0]
                queued, at_horizon = drop_lowest(keys, items, queued), item < 0
                if at_horizon:
                    i = ~item
                elif seen[item] == search:
                    seen[item], final[finished], finished = -search, item, finished + 1
                    i = row_of[item]
                    row_distances[i] = distances[item]
                    at_horizon = widths[i] == 0

        f[root] += shortest
        for j in final[:finished]:
            g[j] -= shortest - distances[j]
            f[row_of[j]] += shortest - distances[j]
        _augment(root, last_row, last_column, via, rows, columns)
    return True
