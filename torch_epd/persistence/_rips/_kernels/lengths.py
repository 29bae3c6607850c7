"""The distances within a cloud.

A `table` holds a cloud as a row for each coordinate, so that vector instructions run along the
points. A `matrix` is flat: the length from i to j is `matrix[i * n + j]`.
"""

import math

import numpy as np

from ...._core.compiling import inner_kernel, step_kernel

SMALLEST_UNIT = 1e-300  # Of length. It keeps the unit of a cloud of zeros above zero.
STRIPE = 8  # Rows that are mirrored together, as that many lengths share a cache line.


@inner_kernel
def fill_table(coordinates: np.ndarray, n: int, table: np.ndarray) -> float:
    """From flat rows. Gives the unit of length, a power of two in which no square overflows."""
    largest = SMALLEST_UNIT
    for at in range(len(coordinates)):
        size = abs(coordinates[at])
        largest = size if size > largest else largest
    unit = math.ldexp(0.5, math.frexp(largest)[1])
    for i in range(n):
        for axis in range(len(table)):
            table[axis, i] = coordinates[i * len(table) + axis] / unit
    return unit


@step_kernel
def squares_from(table: np.ndarray, point: int, squares: np.ndarray) -> None:
    """The squared distances from a point to the first `len(squares)` points."""
    for j in range(len(squares)):
        squares[j] = 0.0
    whole = len(table) // 4 * 4
    for axis in range(0, whole, 4):  # Four axes share a load and a store.
        x = table[axis, point]
        y = table[axis + 1, point]
        z = table[axis + 2, point]
        w = table[axis + 3, point]
        for j in range(len(squares)):
            half = squares[j] + (table[axis, j] - x) ** 2 + (table[axis + 1, j] - y) ** 2
            squares[j] = half + (table[axis + 2, j] - z) ** 2 + (table[axis + 3, j] - w) ** 2
    for axis in range(whole, len(table)):
        x = table[axis, point]
        for j in range(len(squares)):
            squares[j] += (table[axis, j] - x) ** 2


@inner_kernel
def fill_matrix(coordinates: np.ndarray, n: int, table: np.ndarray, matrix: np.ndarray) -> None:
    unit = fill_table(coordinates, n, table)
    for i in range(n):
        row = matrix[i * n : i * n + i + 1]
        squares_from(table, i, row)
        for j in range(len(row)):
            row[j] = math.sqrt(row[j]) * unit
        if i % STRIPE == STRIPE - 1 or i == n - 1:
            first = i // STRIPE * STRIPE
            for j in range(i):
                for k in range(first if first > j else j, i + 1):
                    matrix[np.uint64(j * n + k)] = matrix[np.uint64(k * n + j)]
