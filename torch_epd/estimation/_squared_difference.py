"""The squared norm of the difference of two measures, in time linear in their points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._core import run_by_cost
from ._inner_product import InnerProduct
from ._lattice import Lattice
from ._mmd_costs import lattice_seconds


@dataclass(frozen=True)
class SquaredDifference:
    """A function of one side's (B, N, 2) points and (B, N) masses, and then of the other's."""

    bandwidth: float

    def in_torch(self, *inputs: Tensor) -> Tensor:
        """For the derivatives that the lattice does not give."""
        inner = InnerProduct(self.bandwidth).in_torch
        return inner(*inputs[:2]) + inner(*inputs[2:]) - 2 * inner(*inputs)

    def forward(self, *inputs: np.ndarray) -> np.ndarray:
        squares = np.empty(len(inputs[0]))

        def measure(pair: int, lattice: Lattice, stop: np.ndarray) -> None:
            squares[pair] = lattice.squared_norm(stop)

        self._on_each_lattice(measure, *inputs)
        return squares

    def backward(self, upstream: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        gradients = [np.zeros(x.shape) for x in inputs]

        def differentiate(pair: int, lattice: Lattice, stop: np.ndarray) -> None:
            fields = lattice.field(stop)
            for side, sign in ((0, 1), (2, -1)):
                live = np.flatnonzero(off_diagonal(inputs[side][pair]))
                own, fields = np.split(fields, [len(live)])
                own *= 2 * sign * upstream[pair]
                gradients[side][pair, live] = own[:, 1:] * inputs[side + 1][pair, live, None]
                gradients[side + 1][pair, live] = own[:, 0]

        self._on_each_lattice(differentiate, *inputs)
        return gradients

    def _on_each_lattice(
        self, work: Callable[[int, Lattice, np.ndarray], None], *inputs: np.ndarray
    ) -> None:
        """A pair stays on one thread, so its sums have one order."""
        x, u, y, v = inputs
        live = np.concatenate([off_diagonal(x), off_diagonal(y)], 1)

        def job(some: slice, stop: np.ndarray) -> None:
            for pair in range(len(live))[some]:
                points = np.concatenate([x[pair], y[pair]]).compress(live[pair], 0)
                masses = np.concatenate([u[pair], -v[pair]]).compress(live[pair])
                split = int(live[pair, : u.shape[1]].sum())
                # Like torch, pass an overflow on as inf or NaN.
                with np.errstate(over="ignore", invalid="ignore"):
                    work(pair, Lattice(points, masses, split, self.bandwidth), stop)

        run_by_cost(job, lattice_seconds(live.sum(1)), None)


def off_diagonal(points: np.ndarray) -> np.ndarray:
    """Where a support is not padding. A point of no mass counts, as its weight has a gradient."""
    return points[..., 0] != points[..., 1]
