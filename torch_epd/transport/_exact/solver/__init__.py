"""Optimal plans in NumPy and float64. It knows no tensors. Importing it imports numba."""

from ._batches import proved_matchings, solve_distances, solve_pairs
from ._diagrams import Diagrams, Moves
from ._kernels.small_pairs import DIAGONAL, NO_POINT, Matchings

__all__ = [
    "DIAGONAL",
    "NO_POINT",
    "Diagrams",
    "Matchings",
    "Moves",
    "proved_matchings",
    "solve_distances",
    "solve_pairs",
]
