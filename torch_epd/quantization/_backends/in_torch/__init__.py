"""Plain torch in bounded chunks: for any device, traced graphs and `vmap`."""

from .cells import cell_finder
from .features import smooth_features, spacing
from .loops import lloyd_passes, one_step, online_pass
from .seeds import seeds

__all__ = [
    "cell_finder",
    "lloyd_passes",
    "one_step",
    "online_pass",
    "seeds",
    "smooth_features",
    "spacing",
]
