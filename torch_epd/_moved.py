"""Keep the paths alive by which earlier releases' pickles name what has since moved."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .forms import as_batch, collate
from .transport import sinkhorn_divergence

# `transport._exact` needs no entry: the package of that name exports what the file did.
_MOVED: dict[str, list[Callable[..., Any]]] = {
    "batch._collate": [collate],
    "batch._convert": [as_batch],
    "transport._sinkhorn": [sinkhorn_divergence],
}


def register_old_paths() -> None:
    for path, members in _MOVED.items():
        module = ModuleType(f"torch_epd.{path}")
        vars(module).update({member.__name__: member for member in members})
        sys.modules[module.__name__] = module
