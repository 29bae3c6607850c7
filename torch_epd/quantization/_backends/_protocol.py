"""What a back end provides. `centroids` is (1, k, 2), or (B, k, 2) for one codebook a diagram."""

from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ...batch import DiagramBatch, Packed


class CellFinder(Protocol):
    """A batch that is to be sorted into k cells many times. What can be is computed once."""

    batch: DiagramBatch

    def columns(self, span: slice) -> "CellFinder":
        """The same for those slots of each diagram."""

    def labels(self, centroids: Tensor) -> Tensor:
        """(B, N) cells, with −1 for the diagonal's and for slots that hold no point."""

    def masses(self, centroids: Tensor) -> Tensor:
        """(B, k) masses, differentiable in the weights. NaN for a faulty diagram or codebook."""

    def sums(self, centroids: Tensor) -> Tensor:
        """(B, k, 3), in the widest dtype: each cell's mass, and its moment about the centroid."""


class Spreading(NamedTuple):
    placed: Tensor  # (n, 2): the centres so far.
    draws: np.ndarray  # A row of uniform numbers in [0, 1) for each seed.
    p: float
    diagonal: bool


class Steps(NamedTuple):
    """How Algorithm 1 goes on."""

    batch_size: int
    split: bool
    diagonal: bool
    done: int


class Passes(NamedTuple):
    """How many of Lloyd's to make."""

    most: int
    diagonal: bool
    label: str | None  # For a progress bar.


class Backend(Protocol):
    """A package beside this file. For a job that it does not cover, it calls `in_torch`."""

    def cell_finder(self, batch: DiagramBatch, k: int, diagonal: bool) -> CellFinder: ...

    def spacing(self, centroids: Tensor) -> Tensor:
        """The (k,) gaps to the nearest centroid elsewhere or, with none, to the diagonal."""

    def smooth_features(
        self, batch: DiagramBatch, centroids: Tensor, rates: Tensor, kernel: str, diagonal: bool
    ) -> Tensor:
        """Differentiable (B, k) features of (k, 2) centroids, whose rates multiply distances.

        NaN for a faulty diagram or codebook.
        """

    def seeds(self, measures: DiagramBatch, spreading: Spreading) -> Tensor:
        """(G, count, 2) by greedy k-means++: inf once a measure runs out, NaN at an overflow."""

    # Whole loops at p = 2. If one returns None, `_fitting` takes its steps through `sums`.

    def online_pass(
        self, diagrams: Packed, centroids: Tensor, masses: Tensor, steps: Steps
    ) -> Tensor | None:
        """The (k, 2) centroids after Algorithm 1. Adds their cells' mass to `masses`."""

    def one_step(
        self, diagrams: Packed, centroids: Tensor, split: bool, diagonal: bool, rate: float
    ) -> tuple[Tensor, Tensor] | None:
        """What `_fitting.update` gives for these diagrams as one batch."""

    def lloyd_passes(self, batch: DiagramBatch, centroids: Tensor, passes: Passes) -> Tensor | None:
        """The (B, k, 2) centroids after those passes, or fewer if the cells stop changing."""
