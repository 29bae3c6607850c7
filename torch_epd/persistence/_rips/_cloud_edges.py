"""The edges of a cloud or a dense matrix, counted or listed."""

import numpy as np

from .._inputs import Clouds, unit_of
from ._edge_lists import rising

# The edges are estimated from so many points, each against so many others.
SAMPLED_ROWS = 200
SAMPLED_COLUMNS = 50_000
TREE_SLACK = 1e-12  # Relative. A k-d tree compares squares, which round otherwise than lengths.


def estimate_edges(clouds: Clouds, index: int, limit: float) -> float:
    """About how many edges are within the limit, from a sample of the points."""
    from scipy.spatial.distance import cdist

    rows = clouds[index]
    if not clouds.is_matrix:
        random = np.random.default_rng(0)
        i, j = (random.permutation(len(rows))[:most] for most in (SAMPLED_ROWS, SAMPLED_COLUMNS))
        unit = unit_of(rows)
        near = cdist(rows[i] / unit, rows[j] / unit) <= limit / unit
    else:
        i = np.arange(0, len(rows), 1 + len(rows) // SAMPLED_ROWS)
        j = np.arange(len(rows))
        near = rows[i] <= limit
    return float((near & (i[:, None] != j)).mean()) * len(rows) ** 2 / 2


def edges_of(clouds: Clouds, index: int, limit: float, few: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rising lengths and their (E, 2) ends. If they are `few`, not all pairs are measured."""
    find = _short_edges if few else _edges_below_the_cone
    return find(clouds[index], clouds.is_matrix, limit)


def _edges_below_the_cone(
    rows: np.ndarray, is_matrix: bool, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    from ._kernels.edges import END_BITS, list_below_the_cone, new_edges

    edges = new_edges(len(rows), 0 if is_matrix else rows.shape[1])
    count = list_below_the_cone(rows.ravel(), len(rows), limit, edges)
    ends = np.divmod(edges.ends[:count].astype(np.int64), 1 << END_BITS)
    return edges.lengths[:count], np.stack(ends, 1)


def _short_edges(rows: np.ndarray, is_matrix: bool, limit: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    if is_matrix:
        edges = np.argwhere(np.tril(rows <= limit, -1))
        lengths = rows[edges[:, 0], edges[:, 1]]
    else:
        unit = unit_of(rows)
        rows = rows / unit
        edges = KDTree(rows).query_pairs(limit / unit * (1 + TREE_SLACK), output_type="ndarray")
        lengths = np.sqrt(sum(np.diff(axis[edges])[:, 0] ** 2 for axis in rows.T)) * unit
    return rising(lengths, edges, limit)
