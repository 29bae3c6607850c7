"""Expected persistence diagrams in PyTorch."""

from .batch import DiagramBatch, as_batch, collate

__version__ = "0.1.0"
