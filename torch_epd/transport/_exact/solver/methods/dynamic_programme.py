"""A dynamic programme, for equal masses whose births, or whose deaths, are all equal."""

import numpy as np

from .._kernels.dynamic_programme import match_in_order
from .._problem import DIAGONAL, Plan, Problem


def solve(problem: Problem, is_bottleneck: bool) -> Plan:
    a, b = problem.a, problem.b
    axis = 1 - min(a.constant_axes & b.constant_axes)
    rows, columns = a.points[:, axis].argsort(), b.points[:, axis].argsort()
    points = a.points[rows], b.points[columns]
    to_diagonal = problem.a_costs[rows], problem.b_costs[columns]
    ranks, partners = np.full(len(a), DIAGONAL), np.empty(len(a), np.int64)
    match_in_order(points, to_diagonal, problem.cost, is_bottleneck, ranks, problem.stop)
    partners[rows] = np.append(columns, DIAGONAL)[ranks]
    return Plan.of_partners(partners, b)
