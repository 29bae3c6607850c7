"""A quantizer's centroids in use: training batches seed them, and reach its optimizers."""

import copy
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core import Ranks, in_backward, is_exporting, needs_grad, warn, widest_dtype
from ...batch import DiagramBatch, Packed
from .._cells import check_precision, is_seeded
from .._fitting import Objective, Seeding, seed_centroids, total_sums
from ._graph_calls import call_back, register
from ._inbox import Inbox
from ._sharding import is_sharded
from ._storage import Storage
from ._survey import UNREAD, Survey

Packing = Callable[[DiagramBatch], tuple[Packed, Tensor | None]]

NOT_SEEDED = (
    "the codebook is not seeded: call fit(diagrams), run the module on diagrams in training mode, "
    "load a state_dict, or pass centroids as init"
)


class Codebook:
    """It holds nothing that must be saved, and a copied module makes itself a new one."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self.storage = Storage(module, module._init)
        self._inboxes: weakref.WeakSet[Inbox] = weakref.WeakSet()
        self._watched = False
        self._warned = False
        self._handle = register(self._see)

    @staticmethod
    def of(module: Any) -> "Codebook":
        return module._owner

    def for_replica(self, replica: Any) -> "Codebook":
        """`nn.DataParallel`'s replicas feed the same inboxes, but what they store is lost."""
        if not self.storage.reset_if_overwritten().complete:
            raise RuntimeError(
                "seed every centroid before using nn.DataParallel: call fit(diagrams)"
            )
        twin = copy.copy(self)
        twin._module = replica
        twin.storage = Storage(replica, replica._init)
        return twin

    @property
    def device(self) -> torch.device:
        return self.storage.held("codebook").device

    @property
    def dtype(self) -> torch.dtype:
        return self.storage.lasting("codebook").dtype

    @property
    def objective(self) -> Objective:
        if not self._module.sync and is_sharded(self.storage.lasting("codebook")):
            raise ValueError(
                "a sharded quantizer is one codebook on all ranks, and needs sync=True"
            )
        return Objective(self._module.p, self._module.diagonal, Ranks.current(self._module.sync))

    @property
    def seeding(self) -> Seeding:
        init = self._module._init
        return Seeding(init if isinstance(init, str) else "spread", self._module.seed)

    def is_learned(self, name: str = "codebook") -> bool:
        """Whether gradients train it. Whoever unfroze the tally too was unfreezing everything."""
        meant = self._module._learnable or not self.storage.held("_tally").requires_grad
        return meant and self.storage.held(name).requires_grad

    def differentiable(self, name: str) -> Tensor:
        """The whole parameter, cut off from autograd if it was unfrozen by mistake."""
        whole = self.storage.whole(name)
        return whole.detach() if whole.requires_grad and not self.is_learned(name) else whole

    def subscribe(self, inbox: Inbox) -> None:
        """For as long as it lives, the inbox gets a copy of each training batch."""
        self._inboxes.add(inbox)
        self._watched = True

    def centroids(self, training_batch: DiagramBatch | None = None) -> Tensor:
        """A differentiable copy, so that a step may come before backward.

        A training batch first seeds what is vacant, and goes to the inboxes.
        """
        known = self.storage.known
        if not torch.compiler.is_compiling():
            centroids = self._see(training_batch, Packed.admitted)
        elif is_exporting():
            if known is not None and not known.usable:
                raise RuntimeError(NOT_SEEDED)
            centroids = self.storage.centroids(UNREAD)
        elif known is not None and known.complete and (training_batch is None or not self._watched):
            centroids = self.storage.centroids(UNREAD)
        else:
            like = self.storage.held("codebook").detach()
            centroids = call_back(self._handle, like, training_batch)
        if needs_grad(self.storage.held("codebook")):
            codebook = self.differentiable("codebook")
            return centroids + (codebook - codebook.detach())
        return centroids

    def seed(self, diagrams: Packed) -> Survey:
        """Seed what is not yet seeded. Until a step says better, its mass is these diagrams'."""
        survey = self.storage.reset_if_overwritten()
        return survey if survey.complete else self._seed_vacant(diagrams, survey)

    @torch.no_grad()
    def _seed_vacant(self, diagrams: Packed, survey: Survey) -> Survey:
        objective = self.objective
        before = self.storage.centroids(survey).to(widest_dtype(self.device))
        centroids = seed_centroids(before, diagrams, objective, self.seeding)
        check_precision(centroids, self.dtype)
        finder = objective.finder(diagrams.pooled(), len(centroids))
        totals = total_sums(lambda: [finder], centroids[None], objective)[0, :, 0]
        count = max(1, sum(objective.ranks.integers(len(diagrams), self.device)))
        masses = torch.where(is_seeded(before), self.storage.masses(survey), totals / count)
        return self.storage.write(centroids, masses)

    def _see(self, training_batch: DiagramBatch | None, pack: Packing = Packed.sound) -> Tensor:
        # An average is edited at every step, and is not to wait for its device in evaluation.
        survey = self.storage.survey(notice_edits=training_batch is not None)
        if training_batch is None:
            self._check_usable(survey)
        elif (self._inboxes or not survey.complete) and not in_backward():
            diagrams, faulty = pack(training_batch)
            if not survey.complete:
                survey = self.seed(diagrams)
            for inbox in self._inboxes:
                inbox.deliver(diagrams, faulty)
        return self.storage.centroids(survey)

    def _check_usable(self, survey: Survey) -> None:
        """Trainers validate before they train, so in evaluation mode no centroid is no error."""
        if survey.usable or (survey.overwritten and isinstance(self._module._init, Tensor)):
            return
        if self._module.training:
            raise RuntimeError(NOT_SEEDED)
        if not self._warned:
            self._warned = True
            warn(f"{NOT_SEEDED}. Until then, every feature is 0")
