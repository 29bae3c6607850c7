"""The paper's update U_p as a torch optimizer."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import checks, on_host, widest_dtype
from ..batch import Packed
from ._cells import is_seeded
from ._codebook import Codebook
from ._inbox import Inbox
from ._quantizer import EPDQuantizer
from ._seeding import seed_centroids
from ._update import update


class CodebookOptimizer(torch.optim.Optimizer):
    """Moves a quantizer's centroids by U_p, from the diagrams it has seen in training mode.

    Step t applies c_j ← c_j − lr/(t+1) · μ(V_j)/μ'(V_j) · (c_j − v_p(c, μ)_j), sets `masses` to the
    running mean of the cells' masses, and forgets those diagrams. It uses no gradients, and
    `zero_grad` forgets nothing. A step with no diagrams does not count.

    Args:
        quantizer: The module to train. It gathers diagrams for as long as this optimizer lives.
        lr: Scales the paper's step size; schedulers act on it.
        split: Take μ and μ' from the first and second half of the diagrams. Otherwise μ = μ'.
        reseed_after: Move a centroid onto the data once its cell has been empty for this many
            steps. The test reads the device at every step.

    >>> import torch_epd as epd
    >>> quantizer = epd.EPDQuantizer(1, init=[(0, 5)])
    >>> optimizer = epd.CodebookOptimizer(quantizer)
    >>> for death in (4, 6, 11):
    ...     features = quantizer([(0, death)])
    ...     optimizer.step()
    >>> quantizer.codebook.tolist()
    [[0.0, 7.0]]
    """

    # GradScaler then calls `step` as it is, rather than looking for gradients to unscale.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        quantizer: EPDQuantizer,
        lr: float = 1.0,
        *,
        split: bool = False,
        reseed_after: int | None = None,
    ) -> None:
        if not isinstance(quantizer, EPDQuantizer):
            raise TypeError(f"expected an EPDQuantizer, got {type(quantizer).__name__}")
        if reseed_after is not None:
            reseed_after = checks.integer("reseed_after", reseed_after)
        lr = checks.non_negative("lr", lr)
        defaults = {"lr": lr, "split": bool(split), "reseed_after": reseed_after}
        super().__init__([quantizer.codebook], defaults)
        self._quantizer = quantizer
        self._inbox = Inbox()
        self._owner.subscribe(self._inbox)

    def observe(self, diagrams: Any, mask: Any = None) -> None:
        """Gather diagrams for the next step, without computing their features.

        >>> import torch_epd as epd
        >>> quantizer = epd.EPDQuantizer(1)
        >>> optimizer = epd.CodebookOptimizer(quantizer)
        >>> optimizer.observe([[(0, 4)], [(0, 6)]])
        >>> optimizer.step()
        >>> quantizer.codebook.tolist()
        [[0.0, 5.0]]
        """
        self._inbox.add(*Packed.sound(self._owner.admit(diagrams, mask)))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run the closure, if any, apply one update, and return what the closure returned.

        >>> import torch_epd as epd
        >>> quantizer = epd.EPDQuantizer(1, init=[(0, 5)])
        >>> features = epd.CodebookOptimizer(quantizer).step(lambda: quantizer([(0, 4)]))
        >>> quantizer.codebook.tolist()
        [[0.0, 4.0]]
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        device = self._quantizer.codebook.device
        diagrams = self._inbox.take(device)
        counts = self._owner.problem.ranks.integers(len(diagrams), device)
        if any(counts):
            self._update(diagrams, counts)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The usual state, and under `"gathered"` the diagrams that await a step."""
        self._report_rejected()
        state = super().state_dict()
        state["state"] = {key: dict(value) for key, value in state["state"].items()}
        return state | {"gathered": [part.state_dict() for part in self._inbox.parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit."""
        saved: dict[str, Any] = next(iter(state_dict["state"].values()), {})
        if saved and len(saved["mass"]) != self._quantizer.k:
            raise ValueError(f"the state has k={len(saved['mass'])}, but k is {self._quantizer.k}")
        # The base class would cast the sums and counters to the codebook's dtype.
        super().load_state_dict(state_dict | {"state": {}})
        self.state[self._quantizer.codebook] = dict(saved)
        self._inbox.parts = [Packed.from_state_dict(x) for x in state_dict.get("gathered", [])]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refused after the first: one optimizer steps one codebook."""
        if self.param_groups:
            raise ValueError("a CodebookOptimizer steps one codebook; make one for each quantizer")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        own = {"_quantizer": self._quantizer, "_gathered": self._inbox.parts}
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_gathered" in vars(self):  # The base class's `load_state_dict` comes here too.
            self._inbox = Inbox(vars(self).pop("_gathered"))
            self._owner.subscribe(self._inbox)

    @property
    def _owner(self) -> Codebook:
        return Codebook.of(self._quantizer)

    def _totals(self) -> dict[str, Any]:
        """The optimizer's state, on the codebook's device. Entries are replaced, never changed."""
        codebook = self._quantizer.codebook
        if self.param_groups[0]["params"][0] is not codebook:  # As after a load with assign=True.
            self.state[codebook] = self.state.pop(self.param_groups[0]["params"][0], {})
            self.param_groups[0]["params"][0] = codebook
        state = self.state[codebook]
        if not state:
            zeros = codebook.new_zeros(len(codebook), dtype=torch.long)
            mass = zeros.to(widest_dtype(codebook.device))
            state.update(step=0, mass=mass, diagrams=zeros, idle=zeros, rejected=zeros.sum())
        for key, value in state.items():
            if isinstance(value, Tensor):
                state[key] = value.to(codebook.device)
        return state

    @torch.no_grad()
    def _update(self, diagrams: Packed, counts: list[int]) -> None:
        owner, options, state = self._owner, self.param_groups[0], self._totals()
        owner.seed(diagrams)
        problem = owner.problem
        before = owner.read().to(state["mass"].dtype)
        rate = options["lr"] / (state["step"] + 1)
        centroids, mass = update(before, diagrams, counts, problem, options["split"], rate)

        total, seen = state["mass"] + mass, state["diagrams"] + sum(counts)
        idle = torch.where(mass > 0, 0, state["idle"] + 1)
        if options["reseed_after"] and (stale := idle >= options["reseed_after"]).any():
            vacated = torch.where(stale[:, None], math.inf, centroids)
            fresh = seed_centroids(vacated, diagrams, problem, "spread", state["step"])
            moved = stale & is_seeded(fresh)
            centroids = torch.where(moved[:, None], fresh, centroids)
            total, seen, idle = (torch.where(moved, 0, value) for value in (total, seen, idle))

        owner.write(centroids, total / seen.clamp(min=1))
        state.update(step=state["step"] + 1, mass=total, diagrams=seen, idle=idle)
        if on_host(state["rejected"]):
            self._report_rejected()

    def _report_rejected(self) -> None:
        if (rejected := self._inbox.take_rejected()) is not None:
            totals = self._totals()
            totals["rejected"] = totals["rejected"] + rejected
        state = self.state.get(self._quantizer.codebook)
        if state and not state["rejected"].is_meta and (count := int(state["rejected"])):
            state["rejected"] = torch.zeros_like(state["rejected"])
            message = f"{count} diagrams with a NaN or a bad weight were kept out of the codebook"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
