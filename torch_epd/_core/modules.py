"""A module with state that is neither a parameter nor a buffer."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn


class StatefulModule(nn.Module):
    """DistributedDataParallel overwrites buffers at every forward, and `.half()` rounds them."""

    def _unregistered_state(self) -> dict[str, Tensor]:
        """What to add to the `state_dict`. Each name must be an attribute too."""
        raise NotImplementedError

    def named_buffers(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Tensor]]:
        """Distributed checkpoints ask each module in turn, and they are told of that state too."""
        yield from super().named_buffers(prefix, recurse, remove_duplicate)
        if not recurse:
            for name, tensor in self._unregistered_state().items():
                yield f"{prefix}.{name}" if prefix else name, tensor

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, tensor in self._unregistered_state().items():
            destination[prefix + name] = tensor
