"""Which edges of a flat matrix of lengths matter, and those in rising order."""

from typing import NamedTuple

import numpy as np

from ...._core.compiling import (
    SortingSpace,
    bits_of,
    float_of,
    inner_kernel,
    int64,
    lean_kernel,
    sort_within,
    sorting_space,
)
from .lengths import fill_matrix

END_BITS = 16  # An edge is its two ends in one uint32.
END_MASK = (1 << END_BITS) - 1
NO_WITNESS = (1 << 63) - 1
MOST_SEARCHES = 24  # For witnesses, per point. More would cost as much as sorting every edge.


class Edges(NamedTuple):
    """Room for one cloud's."""

    table: np.ndarray  # (d, n). It has no rows where the clouds are matrices already.
    matrix: np.ndarray  # (n · n,)
    lengths: np.ndarray  # Of one band,
    ends: np.ndarray  # and two to a uint32.
    space: SortingSpace


def new_edges(n: int, width: int) -> Edges:
    """For up to n points of so many coordinates, or none for matrices."""
    count = n * n // 2 + 1
    return Edges(
        table=np.empty((width, n)),
        matrix=np.empty(n * n if width else 0),
        lengths=np.empty(count),
        ends=np.empty(count, np.uint32),
        space=sorting_space(count),
    )


@inner_kernel
def cone_length(matrix: np.ndarray, n: int, limit: float) -> float:
    """The limit, or where one point is joined to all. Nothing happens in a cone."""
    for i in range(n):
        row = matrix[i * n : i * n + n]
        longest = 0
        for j in range(n):  # The bits of lengths are in their order, and integer maxima vectorise.
            bits = bits_of(row[j])
            longest = bits if bits > longest else longest
        limit = float_of(longest) if float_of(longest) < limit else limit
    return limit


@inner_kernel
def last_birth(
    matrix: np.ndarray, n: int, limit: float, pending: np.ndarray, stop: np.ndarray
) -> float:
    """A length past which no edge, up to the limit, starts a loop or joins two components.

    An edge ab does neither if it has a witness: a point that is nearer to both a and b than they
    are to each other. The nearest witness of one edge from a serves about half of the others too,
    so a few searches settle them all.
    """
    longest = 0.0
    searches = 0
    for a in range(n):
        if stop[0] or searches > MOST_SEARCHES * n:
            return limit
        from_a = matrix[a * n : a * n + n]
        for j in range(a):
            pending[j] = from_a[j] if from_a[j] <= limit else 0.0
        witness = a
        while True:
            from_witness = matrix[witness * n : witness * n + n]
            to_witness = from_a[witness]
            b = -1
            for j in range(a):
                length = pending[j]
                is_witnessed = (to_witness < length) & (from_witness[j] < length)
                is_settled = is_witnessed | (length <= longest)
                pending[j] = 0.0 if is_settled else length
                candidate = -1 if is_settled else j
                b = candidate if candidate > b else b
            if b < 0:
                break
            searches += 1
            length = pending[b]
            pending[b] = 0.0
            from_b = matrix[b * n : b * n + n]
            nearest = NO_WITNESS
            for j in range(n):  # A length's last bits make way for the number of its point.
                key = (bits_of(from_a[j]) & ~END_MASK) | j
                key = key if (from_a[j] < length) & (from_b[j] < length) else NO_WITNESS
                nearest = key if key < nearest else nearest
            if nearest == NO_WITNESS:
                longest = length
            else:
                witness = nearest & END_MASK
    return longest


@inner_kernel
def list_band(matrix: np.ndarray, n: int, low: float, high: float, edges: Edges) -> int:
    """List and count the edges with low < length ≤ high. Ties are in the order of their ends."""
    _, _, lengths, ends, space = edges
    count = np.uint64(0)
    for i in range(n):
        row = matrix[i * n : i * n + i]
        for j in range(len(row)):
            length = row[j]
            lengths[count] = length
            ends[count] = (i << END_BITS) | j
            count += np.uint64((low < length) & (length <= high))
    sort_within(lengths, ends, int64(count), space)
    return int64(count)


@lean_kernel
def list_below_the_cone(data: np.ndarray, n: int, limit: float, edges: Edges) -> int:
    """`list_band` for a whole filtration."""
    matrix = data
    if len(edges.table):
        fill_matrix(data, n, edges.table, edges.matrix)
        matrix = edges.matrix
    return list_band(matrix, n, -1.0, cone_length(matrix, n, limit), edges)
