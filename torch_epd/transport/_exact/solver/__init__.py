"""Optimal plans in NumPy and float64. It knows no tensors. Importing it imports numba."""

from ._batches import Diagrams, distance_of, solve_pairs

__all__ = ["Diagrams", "distance_of", "solve_pairs"]
