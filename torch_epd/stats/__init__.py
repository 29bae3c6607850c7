"""Statistics of EPDs. They resample whole diagrams, as a diagram's points depend on one another."""

from ._band import confidence_band
from ._bandwidth import select_bandwidth
from ._two_sample import two_sample_test

__all__ = ["confidence_band", "select_bandwidth", "two_sample_test"]
