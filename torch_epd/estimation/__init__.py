"""Estimation of the expected persistence diagram: Section 3 of Divol and Lacombe."""

from ._binning import KERNELS
from ._empirical import empirical_epd, total_persistence
from ._histogram import EPDHistogram

__all__ = ["KERNELS", "EPDHistogram", "empirical_epd", "total_persistence"]
