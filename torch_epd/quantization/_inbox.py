"""Where diagrams wait between a forward and an optimizer's step."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..batch import Packed


class Inbox:
    def __init__(self, parts: Iterable[Packed] = ()) -> None:
        self.parts = list(parts)
        self._rejected: Tensor | None = None

    def add(self, diagrams: Packed, rejected: Tensor | None) -> None:
        """`rejected` counts the faulty diagrams that were emptied, unless it is known to be 0."""
        self.parts.append(diagrams)
        if rejected is not None:
            self._rejected = rejected if self._rejected is None else self._rejected + rejected

    def take(self, device: torch.device) -> Packed:
        """Empties the inbox first, or diagrams that make a step fail would fail every later one."""
        parts, self.parts = self.parts, []
        return Packed.join([part.to(device) for part in parts] or [Packed.empty(device)])

    def take_rejected(self) -> Tensor | None:
        rejected, self._rejected = self._rejected, None
        return rejected
