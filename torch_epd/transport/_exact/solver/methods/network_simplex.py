"""POT's network simplex on whole-number masses, with the diagonal as a last row and column.

POT compares costs to about 1e-15 of the largest times the number of points, which is too coarse
when a light point is far away. So a solution is checked against its duals, and polished.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.cost import cost_matrix
from .._kernels.tree import cheapest_for_all
from .._problem import Plan, Problem

MOST_PIVOTS = 2**62
ALWAYS_DENSE = 10_000  # Pairs.
NEVER_DENSE = 25_000_000  # POT holds about 25 bytes for each.
DENSE_SHARE = 0.25  # Of useful pairs, above which pruning does not pay.
NEIGHBOURS = 16  # Pairs that each point brings to the sparse graph in a round.

Pair = tuple[np.ndarray, np.ndarray]
Edges = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and costs.
Tolerance = Callable[[Plan], float]  # The error in a unit cost that does not matter to a plan.


def is_dense(problem: Problem) -> bool:
    pairs = len(problem.a) * len(problem.b)
    return pairs <= ALWAYS_DENSE or (pairs <= NEVER_DENSE and problem.useful_share() > DENSE_SHARE)


def solve(problem: Problem, masses: Pair, tolerance: Tolerance) -> Plan:
    """The plan numbers the diagonal last. Its potentials include the diagonal's, which are zero."""
    return (_densely if is_dense(problem) else _sparsely)(problem, masses, tolerance)


def _densely(problem: Problem, masses: Pair, tolerance: Tolerance) -> Plan:
    a, b = problem.a, problem.b
    # POT searches blocks of pairs for a pivot, and is several times slower if a block is all alike.
    shuffle = np.random.default_rng(0).permutation
    i, j = shuffle(len(a)), shuffle(len(b))
    to_diagonal = problem.a_costs[i], problem.b_costs[j]
    costs = cost_matrix(a.points[i], b.points[j], *to_diagonal, problem.cost)
    rows, columns = np.append(i, len(a)), np.append(j, len(b))
    flows, (f, g) = _simplex((masses[0][rows], masses[1][columns]), costs)
    used = np.divmod(np.flatnonzero(flows > 0), len(columns))
    potentials = f[rows.argsort()], g[columns.argsort()]
    plan = Plan(rows[used[0]], columns[used[1]], flows[used], potentials)

    costs -= np.add(f[:, None], g, out=flows)
    near = costs <= _reach(max(-costs.min(), costs[used].max()), masses)
    near[-1], near[:, -1] = True, True
    kept = np.divmod(np.flatnonzero(near), len(columns))
    return _polish(plan, (rows[kept[0]], columns[kept[1]], costs[kept]), masses, tolerance)


def _sparsely(problem: Problem, masses: Pair, tolerance: Tolerance) -> Plan:
    """Solve on a few pairs for each point, and add those that break the duals until none does."""
    n, m = len(problem.a), len(problem.b)
    c, d = problem.a_costs, problem.b_costs
    nearest = _best_pairs(problem, (np.zeros(n), np.zeros(m)), (8 * c, 8 * d))
    pairs = _union(nearest, _best_pairs(problem, (c, d), (c, d)))
    while True:
        sources, targets = np.divmod(pairs, m)
        costs = np.concatenate([problem.costs_of(sources, targets), c, d, [0]])
        rows = np.concatenate([sources, np.arange(n), np.full(m + 1, n)])
        columns = np.concatenate([targets, np.full(n, m), np.arange(m + 1)])
        plan = _on_edges((rows, columns, costs), masses)
        f, g = plan.duals
        plan = _polish(plan, (rows, columns, costs - (f[rows] + g[columns])), masses, tolerance)
        f, g = (side[:-1] for side in plan.duals)
        slack = tolerance(plan)
        grown = _union(pairs, _best_pairs(problem, (f, g), (f - slack, g - slack)))
        if len(grown) == len(pairs) or slack == np.inf or problem.stop[0]:
            return plan
        pairs = grown


def _reach(noise: float, masses: Pair) -> float:
    """A reduced cost above this is too high for any cycle through its edge to gain."""
    return 8 * noise * (len(masses[0]) + len(masses[1]))


def _polish(plan: Plan, edges: Edges, masses: Pair, tolerance: Tolerance) -> Plan:
    """Solve again on the edges' reduced costs, magnified, while their errors matter."""
    (rows, columns, reduced), (f, g), previous = edges, plan.duals, np.inf
    while True:
        used = np.isin(rows * len(g) + columns, plan.sources * len(g) + plan.targets, kind="sort")
        noise = max(-reduced.min(), reduced[used].max())
        if not tolerance(plan) < noise < previous / 2:
            return plan
        reach, previous = _reach(noise, masses), noise
        # The diagonal's edges stay, and their clipped costs bound the change of the potentials.
        diagonal = (rows == len(f) - 1) | (columns == len(g) - 1)
        kept = diagonal | (reduced <= reach)
        rows, columns, reduced = rows[kept], columns[kept], reduced[kept]
        magnified = np.minimum(reduced, np.where(diagonal[kept], reach / 4, reach)) / noise
        plan = _on_edges((rows, columns, magnified), masses)
        df, dg = (side * noise for side in plan.duals)
        f, g, reduced = f + df, g + dg, reduced - (df[rows] + dg[columns])
        plan = plan._replace(potentials=(f, g))


def _on_edges(edges: Edges, masses: Pair) -> Plan:
    from scipy.sparse import coo_matrix

    rows, columns, costs = edges
    # All mass crosses one edge, so a constant added to every cost changes nothing.
    raised = costs - min(0.0, costs.min())
    matrix = coo_matrix((raised, (rows, columns)), (len(masses[0]), len(masses[1])))
    flows, potentials = _simplex(masses, matrix)
    return Plan(flows.row.astype(np.int64), flows.col.astype(np.int64), flows.data, potentials)


def _simplex(masses: Pair, costs: Any) -> tuple[Any, Pair]:
    import ot

    options = {"log": True, "center_dual": False, "check_marginals": False}
    flows, log = ot.emd(*masses, costs, MOST_PIVOTS, **options)
    if log["result_code"] != 1:  # POT only warns, and returns a plan that is not optimal.
        raise RuntimeError(f"the network simplex did not reach the optimum: {log['warning']}")
    # Mass always flows from the diagonal to itself, at no cost, so both its potentials can be zero.
    return flows, (log["u"] - log["u"][-1], log["v"] - log["v"][-1])


def _best_pairs(problem: Problem, bonuses: Pair, bounds: Pair) -> np.ndarray:
    """i · m + j for each point's partners with the lowest cost − bonus under its bound."""
    a, b = problem.a, problem.b
    columns, _ = cheapest_for_all(a.points, bounds[0], b.tree, bonuses[1], problem.cost, NEIGHBOURS)
    rows, _ = cheapest_for_all(b.points, bounds[1], a.tree, bonuses[0], problem.cost, NEIGHBOURS)
    from_rows = (np.arange(len(a))[:, None] * len(b) + columns)[columns >= 0]
    return np.concatenate([from_rows, (rows * len(b) + np.arange(len(b))[:, None])[rows >= 0]])


def _union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As `np.union1d`, whose hashing takes longer here than the simplex."""
    merged = np.sort(np.concatenate([first, second]))
    return merged[np.diff(merged, prepend=-1) != 0]
