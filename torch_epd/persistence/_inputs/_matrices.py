"""The door for matrices of dissimilarities."""

from typing import Any

import numpy as np
import torch

from ..._core import each_warning_once
from ._arrays import Part, flatten, precision_of
from ._clouds import Clouds
from ._containers import array_or_list
from ._dissimilarities import LEAST_TOLERANCE, Entries, are_rounding, check_entries
from ._edge_lists import EdgeLists, holds_sparse, read_edge_lists
from ._rows import read_shaped, sizes_and_real

SAMPLED_ROWS = 16  # About so many give the typical entry.


def read_matrices(data: Any, mask: Any) -> Clouds | EdgeLists:
    data = array_or_list(data, "matrix")
    with each_warning_once():
        if holds_sparse(data):
            return read_edge_lists(data, mask)
        return matrices_of(read_shaped(data, mask, is_matrix=True), check=True)


def matrices_of(parts: list[Part], check: bool) -> Clouds:
    """Each is made hollow, not negative, and the mean of itself and its transpose."""
    from ._kernels.matrices import tidy_matrices

    flat = flatten(parts)
    sizes, real = sizes_and_real(parts, flat, is_matrix=True)
    array = flat.array
    if any(part.hidden is not None for part in parts):
        hidden = (np.zeros(x.values.shape, bool) if x.hidden is None else x.hidden for x in parts)
        array = np.where(np.concatenate([x.ravel() for x in hidden]), np.inf, array)
    firsts = _bounds_of(sizes)
    widths = sizes.repeat(sizes)
    rows = widths.cumsum() - widths
    columns = np.arange(len(widths)) - firsts[:-1].repeat(sizes)
    if real is not None and len(real):
        masks = np.split(real, firsts[1:-1])
        array = array[np.concatenate([np.outer(mask, mask).ravel() for mask in masks])]
        rows = rows[real]
        columns = columns[real]
        firsts = np.flatnonzero(real).searchsorted(firsts)
    matrices = Clouds(
        source=flat.tensor,
        data=np.empty(len(array)),
        starts=_bounds_of((firsts[1:] - firsts[:-1]) ** 2),
        firsts=firsts,
        rows=rows,
        places=columns,
        is_matrix=True,
        width=0,
        precision=precision_of(parts),
        coarsest=flat.coarsest,
    )
    flaws = np.empty((len(sizes), 2))
    tidy_matrices(array, firsts, LEAST_TOLERANCE, matrices.data, flaws)
    if check and np.count_nonzero(flaws):
        for index in np.flatnonzero(flaws.any(1)).tolist():
            _check(matrices, index, array, *flaws[index])
    return matrices


def _bounds_of(sizes: np.ndarray) -> np.ndarray:
    bounds = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=bounds[1:])
    return bounds


def _check(matrices: Clouds, index: int, given: np.ndarray, flaw: float, diagonal: float) -> None:
    n = len(matrices[index])
    sampled = slice(None, None, 1 + n // SAMPLED_ROWS)
    if are_rounding(flaw, diagonal, matrices[index][sampled]):
        return
    matrix = given[matrices.starts[index] : matrices.starts[index + 1]].astype(float).reshape(n, n)
    diagonals = matrix.diagonal().copy()
    np.fill_diagonal(matrix, 0)
    numbers = matrices.places[matrices.firsts[index] :][:n]
    entries = Entries(matrix, matrix.T, numbers[:, None], numbers, diagonals, numbers)
    check_entries(entries, matrix[sampled], f"matrix {index}", matrices.coarsest)


def check_samples(samples: np.ndarray, points: np.ndarray, first: int, dtype: torch.dtype) -> None:
    """(B, draws, size, size) entries among the (B, draws, size) points of matrices from `first`."""
    rows = points[..., None]
    columns = points[:, :, None]
    diagonals = samples.diagonal(0, 2, 3)
    hollow = np.where(rows == columns, 0, samples)
    plain = ((hollow == hollow.mT) & (hollow >= 0)).all((1, 2, 3)) & ~diagonals.any((1, 2))
    for b in np.flatnonzero(~plain):
        values = hollow[b].astype(float)
        diagonal = diagonals[b].astype(float)
        entries = Entries(values, values.mT, rows[b], columns[b], diagonal, points[b])
        check_entries(entries, values, f"matrix {first + b}", dtype)
