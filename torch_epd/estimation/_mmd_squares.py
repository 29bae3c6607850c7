"""The squared MMD of each pair: by three inner products or, where that is quicker, on a lattice."""

import numpy as np
import torch
from torch import Tensor

from .._core import evaluate_fused, has_tangent, to_numpy, use_kernels
from ._inner_product import InnerProduct
from ._mmd_costs import lattice_suits_norm, lattice_suits_pairs
from ._squared_difference import SquaredDifference, off_diagonal

ROUNDINGS = 4  # How many epsilons of the self terms their cancellation may leave.
CANCELLED = 1e-6  # Of the self terms. A smaller square would show that they differ in method.

Side = tuple[Tensor, Tensor]  # A support's points and masses, of one diagram or of one a pair.


def mmd_squares(a: Side, b: Side, count: int, bandwidth: float) -> Tensor:
    """(count,). What rounding can make of equal inputs is zero, and has no gradient."""
    if (
        use_kernels(*a, *b)
        and lattice_suits_norm(a[1].shape[1] + b[1].shape[1])
        and not has_tangent(*a, *b)
        and count > 0
    ):
        return _each_by_its_cost(a, b, count, bandwidth)
    inner = InnerProduct(bandwidth)
    self_terms = evaluate_fused(inner, *a) + evaluate_fused(inner, *b)
    return _less_cross_terms(self_terms, a, b, count, bandwidth)


def _each_by_its_cost(a: Side, b: Side, count: int, bandwidth: float) -> Tensor:
    on_lattice = lattice_suits_pairs(_sizes(a), _sizes(b))
    squares = a[1].new_zeros(count)
    if not on_lattice.all():
        direct = np.flatnonzero(~on_lattice)
        first, second = _chosen(a, direct), _chosen(b, direct)
        self_terms = _self_terms(first, bandwidth) + _self_terms(second, bandwidth)
        values = _less_cross_terms(self_terms, first, second, len(direct), bandwidth)
        squares = squares.index_copy(0, torch.from_numpy(direct), values)
        if _is_one_large(first) or _is_one_large(second):
            on_lattice[direct] = to_numpy(values < CANCELLED * self_terms)
    if on_lattice.any():
        pairs = np.flatnonzero(on_lattice)
        values = _on_lattice(_chosen(a, pairs), _chosen(b, pairs), len(pairs), bandwidth)
        squares = squares.index_copy(0, torch.from_numpy(pairs), values)
    return squares


def _less_cross_terms(self_terms: Tensor, a: Side, b: Side, count: int, bandwidth: float) -> Tensor:
    cross = evaluate_fused(InnerProduct(bandwidth), *_broadcast(a, b, count))
    squares = self_terms - 2 * cross
    # Strictly less, lest an overflow pass for zero.
    is_rounding = squares < ROUNDINGS * torch.finfo(a[0].dtype).eps * self_terms
    return torch.where(is_rounding, 0, squares)


def _on_lattice(a: Side, b: Side, count: int, bandwidth: float) -> Tensor:
    squares = evaluate_fused(SquaredDifference(bandwidth), *_broadcast(a, b, count))
    return torch.where(squares == 0, 0, squares)  # Which stops the gradient.


def _self_terms(side: Side, bandwidth: float) -> Tensor:
    if _is_one_large(side):
        nothing = side[0][:, :0], side[1][:, :0]
        return _on_lattice(side, nothing, 1, bandwidth)
    return evaluate_fused(InnerProduct(bandwidth), *side)


def _is_one_large(side: Side) -> bool:
    """As is an EPD that many small diagrams are compared with."""
    return len(side[1]) == 1 and lattice_suits_norm(int(_sizes(side)[0]))


def _sizes(side: Side) -> np.ndarray:
    return off_diagonal(to_numpy(side[0])).sum(1)


def _chosen(side: Side, pairs: np.ndarray) -> Side:
    if len(side[1]) in (1, len(pairs)):
        return side
    index = torch.from_numpy(pairs)
    return side[0][index], side[1][index]


def _broadcast(a: Side, b: Side, count: int) -> list[Tensor]:
    return [x.expand(count, *x.shape[1:]) for x in a + b]
