"""How centroids are found, as functions that store nothing. `_fit.py` gives their order."""

from ._fit import Schedule, fit_codebook
from ._lloyd import lloyd_passes, total_sums
from ._objective import MOST_CENTROIDS, Objective
from ._seeding import INITS, Seeding, seed_centroids, spread
from ._update import update_by_batch

__all__ = [
    "INITS",
    "MOST_CENTROIDS",
    "Objective",
    "Schedule",
    "Seeding",
    "fit_codebook",
    "lloyd_passes",
    "seed_centroids",
    "spread",
    "total_sums",
    "update_by_batch",
]
