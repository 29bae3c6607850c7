"""Triton's kernels, for GPUs. Triton is imported on first use.

No two programs write one address: each writes its own partial sums, and those are added in a
fixed order. So results are repeatable, and no kernel can race.
"""

from ..in_torch import one_step
from .cells import cell_finder
from .features import smooth_features
from .lloyd import lloyd_passes
from .online import online_pass
from .seeds import seeds
from .spacing import spacing

__all__ = [
    "cell_finder",
    "lloyd_passes",
    "one_step",
    "online_pass",
    "seeds",
    "smooth_features",
    "spacing",
]
