"""Diagram files."""

from ._read import read_diagrams, read_tables
from ._spool import Spool
from ._write import DELIMITERS, replacing, write_diagram

__all__ = ["DELIMITERS", "Spool", "read_diagrams", "read_tables", "replacing", "write_diagram"]
