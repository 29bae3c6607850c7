"""The components, holes and Betti numbers of binary images, whose pixels are closed cells."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._choice import MOST_AXES
from ._frames import framed, inside


class Regions(NamedTuple):
    numbers: np.ndarray  # Of each pixel's region, or 0 if it is in none.
    counts: np.ndarray  # (B,)


class BinaryImages:
    """Booleans with a batch axis, and up to MOST_AXES more."""

    def __init__(self, foreground: np.ndarray) -> None:
        self._foreground = foreground
        self._ndim = foreground.ndim - 1

    def regions(self, degree: int) -> Regions | None:
        """Components and holes are regions of pixels. A volume's loops are not."""
        if degree == 0:
            return self._components
        return self._holes if degree == self._ndim - 1 else None

    def betti_numbers(self, degree: int) -> np.ndarray:
        if regions := self.regions(degree):
            return regions.counts
        characteristics = _euler_characteristics(framed(self._foreground, False), 1)
        return self._components.counts + self._holes.counts - characteristics

    @cached_property
    def _components(self) -> Regions:
        return _connected(self._foreground, by_corners=True)

    @cached_property
    def _holes(self) -> Regions:
        numbers, counts = _connected(~framed(self._foreground, False), by_corners=False)
        outside = numbers[(slice(None), *[slice(1)] * self._ndim)]
        inner = inside(numbers)
        return Regions(inner * (inner != outside), counts - 1)


def _connected(images: np.ndarray, by_corners: bool) -> Regions:
    from ._kernels.runs import number_regions

    shape = len(images), *[1] * (1 + MOST_AXES - images.ndim), *images.shape[1:]
    numbers, counts = number_regions(np.ascontiguousarray(images).reshape(shape), by_corners)
    return Regions(numbers.reshape(images.shape), counts)


def _euler_characteristics(cells: np.ndarray, axis: int) -> np.ndarray:
    """Along each axis from this one, a cell is a pixel wide, or else lies between two."""
    if axis == cells.ndim:
        return np.array([np.count_nonzero(own) for own in cells])
    before = (slice(None),) * axis
    between = cells[(*before, slice(1, None))] | cells[(*before, slice(-1))]
    return _euler_characteristics(between, axis + 1) - _euler_characteristics(cells, axis + 1)
