"""A padded batch as the solvers see it, and a plan as their callers do."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._metric import Metric
from ._infinite_bars import Bars
from ._masses import rounding_of
from ._problem import Measure, Pair


class Moves(NamedTuple):
    """An optimal plan between the slots of two diagrams."""

    sources: np.ndarray
    targets: np.ndarray
    masses: np.ndarray
    lengths: np.ndarray
    slopes: Pair | None = None  # The distance's derivatives in the weights.


def distance_of(moves: Moves, p: float) -> float:
    longest = float(moves.lengths.max(initial=0))
    if p == math.inf or not 0 < longest < math.inf:
        return longest
    return longest * float((moves.masses * (moves.lengths / longest) ** p).sum()) ** (1 / p)


class Diagrams:
    """A batch on the host. Each diagram is made ready when it is first needed."""

    def __init__(
        self, points: np.ndarray, mask: np.ndarray, weights: np.ndarray | None, metric: Metric
    ) -> None:
        self.norm = metric.internal_p
        # Any other kind of array would have the kernels compiled again.
        is_usual = points.dtype == np.float64 and points.flags.carray
        self.points = points if is_usual else points.astype(np.float64, order="C")
        self.weights = None if weights is None else weights.astype(np.float64, copy=False)
        self.mask = mask
        self._weights_dtype = self.points.dtype if weights is None else weights.dtype
        self._matches_endless = metric.essential == "match"
        self._measures: dict[int, Measure] = {}

    @cached_property
    def rounding(self) -> float:
        return rounding_of(self._weights_dtype)

    @cached_property
    def ordinary(self) -> np.ndarray:
        """The slots with finite mass off the diagonal."""
        found = self._is_real & self._is_finite
        return found if self.weights is None else found & (self.weights > 0)

    @cached_property
    def massless(self) -> np.ndarray:
        return self._is_real & self._is_finite & ~self.ordinary

    @cached_property
    def endless(self) -> np.ndarray | None:
        """The infinite bars, if those are to be matched."""
        return self._is_real & ~self._is_finite if self._matches_endless else None

    @property
    def is_plain(self) -> bool:
        """Whether all masses are one, and no infinite bar is to be matched."""
        return self.weights is None and not (self._matches_endless and np.any(self.endless))

    @cached_property
    def _is_real(self) -> np.ndarray:
        return self.mask & (self.points[..., 0] != self.points[..., 1])

    @cached_property
    def _is_finite(self) -> np.ndarray:
        return np.isfinite(self.points[..., 0]) & np.isfinite(self.points[..., 1])

    def masses(self, index: int) -> np.ndarray | None:
        return None if self.weights is None else self.weights[index]

    def measure(self, index: int) -> Measure:
        if index not in self._measures:
            (slots,) = self.ordinary[index].nonzero()
            self._measures[index] = Measure.of(
                self.points[index], self.masses(index), slots, self.norm
            )
        return self._measures[index]

    def bars(self, index: int) -> Bars:
        assert self.endless is not None
        return Bars.of(self.points[index], self.masses(index), self.endless[index].nonzero()[0])
