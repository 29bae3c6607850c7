"""The compiled exact methods, each from a `Problem` to a `Plan`."""

import math

import numpy as np

from ._kernels import bottleneck, matching, ordered
from ._kernels.tree import longest_shortest_move
from ._measure import DIAGONAL, Measure, Plan, Problem


def by_matching(problem: Problem, patience: float = math.inf) -> Plan | None:
    """For equal masses and finite p. None if it would scan more than `patience` rows."""
    rows, columns = (
        matching.Party(
            side.tree, side.order, costs, np.zeros(len(side)), np.full(len(side), DIAGONAL)
        )
        for side, costs in ((problem.a, problem.a_costs), (problem.b, problem.b_costs))
    )
    for first, second in ((rows, columns), (columns, rows)):
        if not matching.settle(first, second, problem.cost, patience, problem.stop):
            return None
    return Plan.of_partners(rows.partners, problem.b)


def in_order(problem: Problem, is_bottleneck: bool) -> Plan:
    """For equal masses, where both sides have constant births, or both constant deaths."""
    a, b = problem.a, problem.b
    axis = 1 - min(a.constant_axes & b.constant_axes)
    rows, columns = a.points[:, axis].argsort(), b.points[:, axis].argsort()
    points = a.points[rows], b.points[columns]
    to_diagonal = problem.a_costs[rows], problem.b_costs[columns]
    ranks, partners = np.full(len(a), DIAGONAL), np.empty(len(a), np.int64)
    ordered.match_in_order(points, to_diagonal, problem.cost, is_bottleneck, ranks, problem.stop)
    partners[rows] = np.append(columns, DIAGONAL)[ranks]
    return Plan.of_partners(partners, b)


def lowest_level(lengths: Problem) -> float:
    """A lower bound on the bottleneck distance: the longest way to a nearest neighbour.

    If one side is clearly heavier, one of its points must also go to the diagonal.
    """
    level, surplus = 0.0, lengths.a.masses.sum() / lengths.b.masses.sum()
    if abs(surplus - 1) > 1e-5:
        level = float((lengths.a if surplus > 1 else lengths.b).heights.min())
    for side, other in ((lengths.a, lengths.b), (lengths.b, lengths.a)):
        level = longest_shortest_move(
            side.points, side.heights, side.order, other.tree, lengths.cost, level
        )
    return level


def by_levels(lengths: Problem, rounding: float) -> Plan:
    """For p = inf. A share `rounding` of the masses may go unmoved."""
    a, b = lengths.a, lengths.b

    def party(side: Measure) -> bottleneck.Party:
        slack = side.masses * rounding
        return bottleneck.Party(side.tree, side.order, side.heights, side.masses.copy(), slack)

    # The lighter points go first: a heavy one would need a search for each of them.
    swap = a.masses.mean() > b.masses.mean()
    parties = party(a), party(b)
    first, second = parties[::-1] if swap else parties
    room, count, level = len(a) + len(b) + 1, 0, lowest_level(lengths)
    rows, columns, links = (np.empty(room, np.int64) for _ in range(3))
    masses = np.empty(room)
    for served, other in ((first, second), (second, first)):
        flows = bottleneck.Flows(
            rows, columns, masses, links, np.full(len(other.heights), bottleneck.END)
        )
        flows, count, level = bottleneck.serve(
            served, other, flows, count, level, lengths.cost, lengths.stop
        )
        columns, rows, masses, links, _ = flows

    sources, targets = (columns, rows) if swap else (rows, columns)
    (live,) = masses[:count].nonzero()
    moves = Plan(sources[live], targets[live], masses[live]).merged()
    left = (
        side.unsent * ((side.heights <= level) & (side.unsent > side.slack)) for side in parties
    )
    return Plan.with_remainders(moves, *left)
