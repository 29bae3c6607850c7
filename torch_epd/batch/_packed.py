"""Diagrams laid end to end, so that a huge one pads no other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._convert import as_padded, pick_degrees, unify
from ._diagram_batch import DiagramBatch, assemble
from ._forms import tables_in
from ._kinds import is_masked_pair
from ._support import without_faults
from ._tables import Table
from ._values import fault_error, find_fault


@dataclass
class Packed:
    """Diagram i holds the slots from `offsets[i]` up to `offsets[i + 1]`. It has no gradient."""

    points: Tensor  # (M, 2)
    mask: Tensor  # (M,)
    weights: Tensor | None  # (M,)
    offsets: np.ndarray  # (B + 1,), on the host

    @staticmethod
    def of(data: Any) -> "Packed":
        """Pack whatever `as_batch` takes, unchecked. Padded input is viewed, not copied."""
        if isinstance(data, Packed):
            return data
        batch = as_padded(*data) if is_masked_pair(data) else as_padded(data, None)
        if batch is not None:
            batch = batch.detach()
            weights = None if batch.weights is None else batch.weights.flatten()
            offsets = np.arange(len(batch) + 1) * batch.mask.shape[1]
            return Packed(batch.points.flatten(0, 1), batch.mask.flatten(), weights, offsets)
        return Packed.of_tables(pick_degrees(tables_in(data, None), None))

    @staticmethod
    def of_tables(tables: Sequence[Table]) -> "Packed":
        return Packed._from_tables(tables, None, [len(table.points) for table in tables])

    @staticmethod
    def sound(batch: DiagramBatch) -> tuple["Packed", Tensor | None]:
        """A copy that is safe to keep, and how many faulty diagrams were emptied in it, if any."""
        batch, rejected = without_faults(batch)
        return Packed.of(batch).to(batch.device, copy=True), rejected

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> "Packed":
        offsets = np.array(state["offsets"], np.int64)
        return Packed(state["points"], state["mask"], state["weights"], offsets)

    @staticmethod
    def empty(device: torch.device | None = None) -> "Packed":
        mask = torch.empty(0, dtype=torch.bool, device=device)
        return Packed(torch.empty(0, 2, device=device), mask, None, np.zeros(1, np.int64))

    @staticmethod
    def join(parts: Sequence["Packed"]) -> "Packed":
        if len(parts) == 1:
            return parts[0]
        lengths = [length for part in parts for length in np.diff(part.offsets).tolist()]
        tables = [Table(part.points, part.weights) for part in parts]
        return Packed._from_tables(tables, [part.mask for part in parts], lengths)

    @staticmethod
    def _from_tables(
        tables: Sequence[Table], masks: list[Tensor] | None, lengths: list[int]
    ) -> "Packed":
        if not tables:
            return Packed.empty()
        with torch.no_grad():
            parts, weights = unify(tables)
            points = torch.cat(parts)
            if masks is None:
                mask = torch.ones(len(points), dtype=torch.bool, device=points.device)
            else:
                mask = torch.cat([part.to(points.device) for part in masks])
            offsets = np.cumsum([0, *lengths], dtype=np.int64)
            return Packed(points, mask, torch.cat(weights) if weights else None, offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, diagrams: slice) -> "Packed":
        start, stop, _ = diagrams.indices(len(self))
        offsets = self.offsets[start : max(start, stop) + 1]
        slots = slice(int(offsets[0]), int(offsets[-1]))
        weights = None if self.weights is None else self.weights[slots]
        return Packed(self.points[slots], self.mask[slots], weights, offsets - offsets[0])

    def to(self, device: torch.device, *, copy: bool = False) -> "Packed":
        points, mask = self.points.to(device, copy=copy), self.mask.to(device, copy=copy)
        weights = None if self.weights is None else self.weights.to(device, copy=copy)
        return Packed(points, mask, weights, self.offsets)

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"offsets": self.offsets.tolist()}

    def pooled(self) -> DiagramBatch:
        """The sum of the diagrams, as a batch of one."""
        weights = None if self.weights is None else self.weights[None]
        return assemble(self.points[None], self.mask[None], weights)

    def check(self, first: int = 0) -> None:
        """Raise at a NaN or a bad weight, numbering the diagrams from `first`."""
        if fault := find_fault(self.points, self.mask, self.weights):
            diagram = int(np.searchsorted(self.offsets, fault[0], side="right")) - 1
            raise fault_error(first + diagram, fault[0] - int(self.offsets[diagram]), fault[1])
