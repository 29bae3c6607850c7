"""Estimation of the expected persistence diagram: Section 3 of Divol and Lacombe."""

from ._binning import AXES, KERNELS, coordinates
from ._empirical import empirical_epd, total_persistence
from ._histogram import EPDHistogram
from ._mmd import MMDLoss, mmd_distance

__all__ = [
    "AXES",
    "KERNELS",
    "EPDHistogram",
    "MMDLoss",
    "coordinates",
    "empirical_epd",
    "mmd_distance",
    "total_persistence",
]
