"""The owner of a quantizer's state: its centroids and masses, their seeding, and who listens.

The tensors are registered on the module, where torch's tools look for them, but only this class
reads or writes them. Elsewhere, centroids are (k, 2) values with an unseeded one at infinity.
"""

import math
import warnings
import weakref
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core import Ranks, has_values, height, needs_grad, widest_dtype
from ..batch import DiagramBatch, Packed
from ..forms import as_batch
from . import _bridge, _lloyd
from ._cells import is_seeded, placed_only
from ._inbox import Inbox
from ._problem import Problem
from ._seeding import seed_centroids

if TYPE_CHECKING:
    from ._quantizer import EPDQuantizer


class Codebook:
    """It holds nothing that must be saved, and a copied module makes itself a new one."""

    def __init__(self, module: "EPDQuantizer", init: str | Tensor) -> None:
        self._module, self._init = module, init
        self._inboxes: weakref.WeakSet[Inbox] = weakref.WeakSet()
        self._watched = False
        self._handle = _bridge.register(self._see)
        # Host copies of `seeded.any()` and `seeded.all()`, which spare forward a device read.
        self._usable = self._complete = isinstance(init, Tensor)

    @staticmethod
    def of(module: "EPDQuantizer") -> "Codebook":
        return module._owner

    @property
    def problem(self) -> Problem:
        return Problem(self._module.p, self._module.diagonal, Ranks.current(self._module.sync))

    def admit(self, diagrams: Any, mask: Any = None) -> DiagramBatch:
        """The diagrams as a batch, which must be on the codebook's device."""
        batch, device = as_batch(diagrams, mask), self._module.codebook.device
        if batch.device != device:
            raise ValueError(
                f"the diagrams are on {batch.device} and the quantizer on {device}; "
                "move one with .to()"
            )
        return batch

    def subscribe(self, inbox: Inbox) -> None:
        """For as long as it lives, the inbox gets a copy of each training batch."""
        self._inboxes.add(inbox)
        self._watched = True

    def read(self) -> Tensor:
        """A copy of the centroids, with no gradient."""
        return torch.where(self._module.seeded[:, None], self._module.codebook.detach(), math.inf)

    def lend(self, training_batch: DiagramBatch | None = None) -> Tensor:
        """A differentiable copy, so that a step may come before backward.

        A training batch first seeds what is vacant, and goes to the inboxes.
        """
        if not torch.compiler.is_compiling():
            centroids = self._see(training_batch)
        elif torch.compiler.is_exporting():
            self._require_usable()
            centroids = self.read()
        elif self._complete and (training_batch is None or not self._watched):
            centroids = self.read()
        else:
            centroids = _bridge.call(self._handle, self._module.codebook.detach(), training_batch)
        if needs_grad(codebook := self._module.codebook):
            return centroids + (codebook - codebook.detach())
        return centroids

    def write(self, centroids: Tensor, masses: Tensor) -> None:
        """Store them. Call `refresh` if this may change which are seeded."""
        self._module.codebook.copy_(placed_only(centroids))
        self._module.masses.copy_(masses)
        self._module.seeded.copy_(is_seeded(centroids))

    def refresh(self) -> None:
        """Read from the device which centroids are seeded."""
        if has_values(self._module.seeded):
            flags = self._module.seeded.tolist()
            self._usable, self._complete = any(flags), all(flags)

    def reset(self) -> None:
        self.write(self.initial(), torch.zeros_like(self._module.masses))
        self._usable = self._complete = isinstance(self._init, Tensor)

    def initial(self) -> Tensor:
        """The centroids of a new module, in the device's widest dtype."""
        device = self._module.codebook.device
        if isinstance(self._init, Tensor):
            return self._init.to(device, widest_dtype(device))
        return torch.full((self._module.k, 2), math.inf, device=device, dtype=widest_dtype(device))

    def choose_seeds(self, centroids: Tensor, diagrams: Packed) -> Tensor:
        """The given centroids, with their vacancies filled from the diagrams. Stores nothing."""
        init = self._init if isinstance(self._init, str) else "spread"
        return seed_centroids(centroids, diagrams, self.problem, init, self._module.seed)

    @torch.no_grad()
    def seed(self, diagrams: Packed) -> None:
        """Seed what is not yet seeded. Until a step says better, its mass is these diagrams'."""
        if self._is_complete():
            return
        module, problem, device = self._module, self.problem, self._module.codebook.device
        centroids = self.choose_seeds(self.read().to(widest_dtype(device)), diagrams)
        check_precision(centroids, module.codebook.dtype)
        sums = _lloyd.total_sums(lambda: [diagrams.pooled()], centroids[None], problem)
        count = max(1, sum(problem.ranks.integers(len(diagrams), device)))
        self.write(centroids, torch.where(module.seeded, module.masses, sums[0, :, 0] / count))
        self.refresh()

    def _see(self, training_batch: DiagramBatch | None) -> Tensor:
        complete = self._is_complete()
        if training_batch is None:
            self._require_usable()
        elif self._inboxes or not complete:
            diagrams, rejected = Packed.sound(training_batch)
            self.seed(diagrams)
            for inbox in self._inboxes:
                inbox.add(diagrams, rejected)
        return self.read()

    def _is_complete(self) -> bool:
        if not self._complete:
            self.refresh()  # DistributedDataParallel may have brought another rank's state.
        return self._complete

    def _require_usable(self) -> None:
        if not self._usable:
            raise RuntimeError(
                "the codebook is not seeded: call fit(diagrams), run the module on diagrams in "
                "training mode, load a state_dict, or pass centroids as init"
            )


def check_precision(centroids: Tensor, dtype: torch.dtype) -> None:
    """The codebook keeps the module's dtype, which may be narrower than the data's."""
    exact = centroids[is_seeded(centroids)]
    errors = (exact.to(dtype) - exact).abs().sum(1)
    advice = "rescale the diagrams, or give the quantizer a wider dtype"
    if not errors.isfinite().all():
        raise ValueError(f"a centroid is too large for {dtype}; {advice}")
    if (errors > height(exact) / 2).any():
        warnings.warn(f"{dtype} rounds a centroid out of its own cell; {advice}", stacklevel=4)
