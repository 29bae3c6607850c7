"""A module's parameters by name, whether or not FSDP2 has sharded them."""

from typing import Any

import torch
from torch import Tensor, nn


class ShardableParameters:
    def __init__(self, module: nn.Module) -> None:
        self._module = module
        # FSDP2 swaps a parameter for a whole copy during forward, and then throws the copy away.
        self._shards: dict[str, Tensor] = {}

    def held(self, name: str) -> Any:
        """What the module holds under that name just now."""
        parameters = self._module._parameters
        return parameters[name] if name in parameters else getattr(self._module, name)

    def lasting(self, name: str) -> Tensor:
        """The parameter that outlives a forward."""
        held = self.held(name)
        return self._shards[name] if name in self._shards and not is_sharded(held) else held

    def whole(self, name: str) -> Tensor:
        """Outside forward, a sharded parameter is gathered, so every rank must ask."""
        held = self.held(name)
        if not is_sharded(held):
            return held
        from torch.distributed.tensor import Partial

        return held.full_tensor(grad_placements=[Partial("avg")] * held.device_mesh.ndim)

    def note_swap(self, name: str) -> None:
        """Call it before that parameter is replaced."""
        if is_sharded(self._module._parameters.get(name)):
            self._shards[name] = self.held(name)

    def fill(self, name: str, value: Tensor) -> None:
        held = self.held(name)
        if is_sharded(held):
            _fill_shard(held, value)
            return
        held.detach().copy_(value)
        if name in self._shards:
            _fill_shard(self._shards[name], value)


def is_sharded(tensor: object) -> bool:
    return hasattr(tensor, "full_tensor")


@torch.no_grad()
def _fill_shard(target: Any, value: Tensor) -> None:
    from torch.distributed.tensor import distribute_tensor

    whole = value.to(target.dtype)
    shard = distribute_tensor(whole, target.device_mesh, target.placements, src_data_rank=None)
    target.copy_(shard)
