"""DIPHA's persistence diagrams. The header is checked against the length before it is believed."""

import math

import numpy as np
import torch

from ..forms import Table

_HEADER_BYTES = 24  # The magic number, the file's type, and the count of points.
_ROW = np.dtype([("dim", "<i8"), ("birth", "<f8"), ("death", "<f8")])


def read_dipha(content: bytes) -> Table:
    if len(content) < _HEADER_BYTES:
        raise ValueError("the DIPHA header is cut short")
    kind, count = np.frombuffer(content, "<i8", 2, 8).tolist()
    if kind != 2:
        raise ValueError(f"this DIPHA file has type {kind}, and a persistence diagram has type 2")
    held = len(content) - _HEADER_BYTES
    if held != count * _ROW.itemsize:
        raise ValueError(f"the DIPHA header promises {count:,} points, but {held:,} bytes follow")
    rows = np.frombuffer(content, _ROW, offset=_HEADER_BYTES)
    essential = rows["dim"] < 0
    points = np.stack([rows["birth"], np.where(essential, math.inf, rows["death"])], 1)
    degrees = np.where(essential, ~rows["dim"], rows["dim"])
    return Table(torch.from_numpy(points), None, torch.from_numpy(degrees))
