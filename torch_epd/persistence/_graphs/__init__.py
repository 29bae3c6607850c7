"""Extended persistence of graphs. Pickles of earlier releases look for `GraphDiagrams` here."""

from ._diagrams import GraphDiagrams, graph_diagrams

__all__ = ["GraphDiagrams", "graph_diagrams"]
