"""The door for matrices of dissimilarities."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._core import each_warning_once
from ._arrays import Part, flatten, precision_of, runs_of
from ._clouds import Clouds
from ._containers import array_or_list
from ._dissimilarities import Entries, check_entries
from ._edge_lists import EdgeLists, holds_sparse, read_edge_lists
from ._rows import read_shaped, sizes_and_real

SAMPLED_ROWS = 16  # About so many give the typical entry.
STRIPE = 128  # Rows that are compared with their columns together, which keeps those in cache.


def read_matrices(data: Any, mask: Any) -> Clouds | EdgeLists:
    data = array_or_list(data, "matrix")
    with each_warning_once():
        if holds_sparse(data):
            return read_edge_lists(data, mask)
        return matrices_of(read_shaped(data, mask, is_matrix=True), check=True)


def matrices_of(parts: list[Part], check: bool) -> Clouds:
    """Each is made hollow, not negative, and the mean of itself and its transpose."""
    flat = flatten(parts)
    sizes, real = sizes_and_real(parts, flat, is_matrix=True)
    array = flat.array.astype(float, copy=False)
    bounds = np.concatenate([[0], sizes.cumsum()])
    if any(part.hidden is not None for part in parts):
        hidden = (np.zeros(x.values.shape, bool) if x.hidden is None else x.hidden for x in parts)
        array = np.where(np.concatenate([x.ravel() for x in hidden]), np.inf, array)
    widths = sizes.repeat(sizes)
    rows = widths.cumsum() - widths
    columns = np.arange(bounds[-1]) - bounds[:-1].repeat(sizes)
    kept = np.arange(bounds[-1]) if real is None else np.flatnonzero(real)
    firsts = kept.searchsorted(bounds)
    if real is not None and len(real):
        masks = np.split(real, bounds[1:-1])
        array = array[np.concatenate([np.outer(mask, mask).ravel() for mask in masks])]
    matrices = Clouds(
        source=flat.tensor,
        data=array,
        starts=np.concatenate([[0], (np.diff(firsts) ** 2).cumsum()]),
        firsts=firsts,
        rows=rows[kept],
        places=columns[kept],
        is_matrix=True,
        width=0,
        precision=precision_of(parts),
        coarsest=flat.coarsest,
    )
    if all(map(_is_tidy, _blocks_of(matrices))):
        return matrices
    if array is flat.array:
        matrices = replace(matrices, data=array.copy())
    _tidy(matrices, check)
    return matrices


def _blocks_of(matrices: Clouds) -> list[np.ndarray]:
    """(count, n, n) views, each of a run of matrices of one size."""
    runs = runs_of((1, (n, n)) for n in matrices.sizes.tolist())
    return [
        matrices.data[start : start + count * n * n].reshape(count, n, n)
        for start, count, (n, _) in runs
    ]


def _is_tidy(block: np.ndarray) -> bool:
    if block.diagonal(0, 1, 2).any():
        return False
    for start in range(0, block.shape[1], STRIPE):
        stop = start + STRIPE
        rows = block[:, start:stop, :stop]
        if not ((block[:, :stop, start:stop] == rows.mT).all() and rows.min() >= 0):
            return False
    return True


def _tidy(matrices: Clouds, check: bool) -> None:
    first = 0
    for block in _blocks_of(matrices):
        count, n, _ = block.shape
        diagonals = np.einsum("bii->bi", block).copy()
        np.einsum("bii->bi", block)[:] = 0
        symmetric = (block == block.mT).all((1, 2))
        signless = block.min((1, 2), initial=0) >= 0
        for b in np.flatnonzero(~symmetric | ~signless | diagonals.any(1)) if check else ():
            matrix = block[b]
            numbers = matrices.places[matrices.firsts[first + b] :][:n]
            entries = Entries(matrix, matrix.T, numbers[:, None], numbers, diagonals[b], numbers)
            sample = matrix[:: 1 + n // SAMPLED_ROWS]
            check_entries(entries, sample, f"matrix {first + b}", matrices.coarsest)
        if not symmetric.all():
            block[:] = block / 2 + block.mT / 2
        if not signless.all():
            np.maximum(block, 0, out=block)
        first += count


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
