"""Padded, masked batches of diagrams, and conversion to them from whatever users have."""

from ._collate import collate
from ._convert import as_batch
from ._diagram_batch import DiagramBatch

__all__ = ["DiagramBatch", "as_batch", "collate"]
