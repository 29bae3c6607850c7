"""Any masses at finite p, by POT's network simplex. The diagonal is a last row and column."""

import math
from typing import Any

import numpy as np

from ._kernels.cost import cost_matrix
from ._kernels.tree import cheapest_for_all
from ._measure import DIAGONAL, ROUNDING, Plan, Problem

MOST_PIVOTS = 2**62
ALWAYS_DENSE = 10_000  # Pairs.
NEVER_DENSE = 25_000_000  # POT holds about 25 bytes for each.
DENSE_SHARE = 0.25  # Of useful pairs, above which pruning does not pay.
NEIGHBOURS = 16  # Pairs that each point brings to the sparse graph in a round.


def is_dense(problem: Problem) -> bool:
    pairs = len(problem.a) * len(problem.b)
    return pairs <= ALWAYS_DENSE or (pairs <= NEVER_DENSE and problem.useful_share() > DENSE_SHARE)


def by_simplex(problem: Problem) -> Plan:
    a, b = problem.a, problem.b
    supply, demand = _marginals(a.masses, b.masses)
    solve = _solve_densely if is_dense(problem) else _solve_sparsely
    sources, targets, flows, potentials = solve(problem, supply, demand)

    # Undo the rounding of the masses, and drop the dust that their own rounding leaves.
    ratios = (
        np.append(a.masses / supply[:-1], math.inf),
        np.append(b.masses / demand[:-1], math.inf),
    )
    keep = flows > ROUNDING * np.minimum(supply[sources], demand[targets])
    keep &= (sources < len(a)) | (targets < len(b))
    sources, targets = sources[keep], targets[keep]
    masses = flows[keep] * np.minimum(ratios[0][sources], ratios[1][targets])
    sources[sources == len(a)], targets[targets == len(b)] = DIAGONAL, DIAGONAL
    return Plan(sources, targets, masses, potentials)


def _marginals(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masses as whole numbers that total 2^53, so that the simplex adds them without error.

    None rounds to zero. The diagonal has mass to spare, which pins the sum of its two potentials.
    """
    exponent = math.frexp(1.001 * (a.sum() + b.sum()))[1]
    sides = [np.maximum(1, np.ldexp(side, 53 - exponent).round()) for side in (a, b)]
    supply, demand = (np.append(side, 2.0**53 - side.sum()) for side in sides)
    return supply, demand


def _solve(
    supply: np.ndarray, demand: np.ndarray, costs: Any
) -> tuple[Any, tuple[np.ndarray, np.ndarray]]:
    import ot

    plan, log = ot.emd(
        supply, demand, costs, MOST_PIVOTS, log=True, center_dual=False, check_marginals=False
    )
    if log["result_code"] != 1:  # POT only warns, and returns a plan that is not optimal.
        raise RuntimeError(f"the network simplex did not reach the optimum: {log['warning']}")
    u, v = log["u"], log["v"]
    return plan, (u[:-1] + v[-1], v[:-1] + u[-1])


def _solve_densely(problem: Problem, supply: np.ndarray, demand: np.ndarray) -> Plan:
    a, b = problem.a, problem.b
    # POT searches blocks of pairs for a pivot, and is several times slower if a block is all alike.
    shuffle = np.random.default_rng(0).permutation
    i, j = shuffle(len(a)), shuffle(len(b))
    costs = cost_matrix(
        a.points[i], b.points[j], problem.a_costs[i], problem.b_costs[j], problem.cost
    )
    rows, columns = np.append(i, len(a)), np.append(j, len(b))
    matrix, (f, g) = _solve(supply[rows], demand[columns], costs)
    sources, targets = np.divmod(np.flatnonzero(matrix > 0), len(columns))
    return Plan(
        rows[sources], columns[targets], matrix[sources, targets], (f[i.argsort()], g[j.argsort()])
    )


def _solve_sparsely(problem: Problem, supply: np.ndarray, demand: np.ndarray) -> Plan:
    """Solve on a few pairs for each point, and add those that break the duals until none does."""
    from scipy.sparse import coo_matrix

    n, m = len(problem.a), len(problem.b)
    to_diagonal = problem.a_costs, problem.b_costs
    noise = 1e-15 * (n + m) * max(costs.max() for costs in to_diagonal)
    nearest = _best_pairs(
        problem, (np.zeros(n), np.zeros(m)), (8 * to_diagonal[0], 8 * to_diagonal[1])
    )
    pairs = _union(nearest, _best_pairs(problem, to_diagonal, to_diagonal))
    while True:
        sources, targets = pairs // m, pairs % m
        costs = np.concatenate([problem.costs_of(sources, targets), *to_diagonal, [0]])
        rows = np.concatenate([sources, np.arange(n), np.full(m + 1, n)])
        columns = np.concatenate([targets, np.full(n, m), np.arange(m + 1)])
        plan, (f, g) = _solve(supply, demand, coo_matrix((costs, (rows, columns)), (n + 1, m + 1)))
        grown = _union(pairs, _best_pairs(problem, (f, g), (f - noise, g - noise)))
        if len(grown) == len(pairs) or problem.stop[0]:
            return Plan(plan.row.astype(np.int64), plan.col.astype(np.int64), plan.data, (f, g))
        pairs = grown


def _best_pairs(
    problem: Problem, bonuses: tuple[np.ndarray, np.ndarray], bounds: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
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
