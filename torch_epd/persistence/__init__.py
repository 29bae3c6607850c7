"""Differentiable persistence: the host finds a batch's critical cells, and torch their values."""

from ._cech import cech_diagrams
from ._cubical import cubical_diagrams
from ._graphs import graph_diagrams
from ._rips import rips_diagrams
from ._subsampled import subsampled_epd

__all__ = ["cech_diagrams", "cubical_diagrams", "graph_diagrams", "rips_diagrams", "subsampled_epd"]
