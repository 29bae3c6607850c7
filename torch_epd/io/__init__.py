"""Diagram files."""

from ._read import read_diagrams
from ._write import write_diagram

__all__ = ["read_diagrams", "write_diagram"]
