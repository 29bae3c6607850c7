"""Compiled kernels, for CPU tensors whose values can be read. numba is imported on first use."""

from ..in_torch import lloyd_passes
from .cells import cell_finder
from .features import smooth_features, spacing
from .online import one_step, online_pass
from .seeds import seeds

__all__ = [
    "cell_finder",
    "lloyd_passes",
    "one_step",
    "online_pass",
    "seeds",
    "smooth_features",
    "spacing",
]
