"""How a codebook lies in two parameters, which any tool may copy, replace, average or shard.

`codebook` holds the centroids. Beside each one's mass, `_tally` holds its presence: 1 if it is
seeded, and 0 if not, in which case it lies at (0, 0). A weighted average of modules averages the
presence too, so dividing by it takes that placeholder out again.

They are parameters, as DistributedDataParallel overwrites buffers at every forward. Mass and
presence share one because the stored state of an optimizer counts its model's parameters.
"""

import math

import torch
from torch import Tensor, nn

from ..._core import edit_count, has_values, moved, widest_dtype
from .._cells import is_seeded, placed_only
from ._sharding import ShardableParameters, is_sharded
from ._survey import ALL_SEEDED, UNREAD, Survey, survey_of


class Storage(ShardableParameters):
    def __init__(self, module: nn.Module, init: str | Tensor) -> None:
        super().__init__(module)
        self._init = init
        self.known: Survey | None = None  # The last survey, for a graph, which can make none.
        self._surveyed: tuple[Tensor | None, int] = (None, 0)

    def survey(self, *, notice_edits: bool = True) -> Survey:
        """What the tally says now. A complete one on a device is read only if it has changed."""
        held = self.held("_tally")
        lasting = self.lasting("_tally")
        known = self.known if self._surveyed[0] is lasting else None
        if not has_values(held):
            return known if known and not known.complete else UNREAD
        if known and known.complete and (is_sharded(held) or not held.is_cpu):
            edited = notice_edits and self._surveyed[1] != edit_count(lasting)
            if not edited:
                return known
        return self._remember(survey_of(self.whole("_tally").tolist()))

    def centroids(self, survey: Survey) -> Tensor:
        """A copy of the (k, 2) centroids, with no gradient. One that is not seeded is at inf."""
        codebook = self.whole("codebook").detach()
        if survey.overwritten:
            return self.initial().to(codebook.dtype)
        if survey == ALL_SEEDED and codebook.is_cpu:
            return codebook.clone()
        presence = self.whole("_tally").detach()[:, 1:]
        return (codebook / presence).masked_fill(presence == 0, math.inf)

    def masses(self, survey: Survey) -> Tensor:
        masses, presence = self.whole("_tally").detach().unbind(1)
        if survey.overwritten:
            return torch.zeros_like(masses)
        return masses / presence.masked_fill(presence == 0, 1)

    def write(self, centroids: Tensor, masses: Tensor, *, complete: bool = False) -> Survey:
        """A caller who knows that every centroid is seeded spares the device a read."""
        self.fill("codebook", centroids if complete else placed_only(centroids))
        self.fill("_tally", torch.stack([masses, is_seeded(centroids)], 1))
        self.known = None
        if complete and has_values(self.held("_tally")):
            return self._remember(ALL_SEEDED)
        return self.survey()

    def move(self, centroids: Tensor, masses: Tensor, survey: Survey) -> None:
        """`write`, for a step that began at this survey. Where all are seeded, it is quicker."""
        tally = self.held("_tally")
        if survey is not ALL_SEEDED or is_sharded(tally) or self._shards:
            self.write(centroids, masses, complete=survey.complete)
            return
        self.fill("codebook", centroids)
        tally.detach().select(1, 0).copy_(masses)
        self._remember(survey)

    def reset(self) -> Survey:
        centroids = self.initial()
        given = isinstance(self._init, Tensor)
        return self.write(centroids, centroids.new_zeros(len(centroids)), complete=given)

    def reset_if_overwritten(self) -> Survey:
        survey = self.survey()
        return self.reset() if survey.overwritten else survey

    def initial(self) -> Tensor:
        """The centroids of a new module, in the device's widest dtype."""
        like = self.held("codebook")
        dtype = widest_dtype(like.device)
        if isinstance(self._init, Tensor):
            return moved(self._init, like.device).to(dtype)
        return torch.full(like.shape, math.inf, device=like.device, dtype=dtype)

    def note_swap(self, name: str) -> None:
        super().note_swap(name)
        if name == "_tally" and name not in self._shards:
            self.known = None

    def _remember(self, survey: Survey) -> Survey:
        tally = self.lasting("_tally")
        self.known = survey
        self._surveyed = (tally, edit_count(tally))
        return survey
