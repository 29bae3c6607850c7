"""What a tally of (mass, presence) rows says of its codebook."""

from itertools import pairwise
from typing import NamedTuple

ROUNDING = 1.02  # The factor by which an average may be too high, in half precision.


class Survey(NamedTuple):
    usable: bool = False  # Some centroid is seeded.
    complete: bool = False  # All are.
    averaged: bool = False  # Some hold a share of the placeholder.
    overwritten: bool = False  # By an initialiser. It reads as a new module does.


ALL_SEEDED = Survey(usable=True, complete=True)
UNREAD = Survey(usable=True, complete=True, averaged=True)  # Right for any tally that is complete.


def survey_of(tally: list[list[float]]) -> Survey:
    presence = [share for _, share in tally]
    if presence.count(1) == len(presence):
        return ALL_SEEDED
    averaged = not set(presence) <= {0, 1}
    if averaged and not _could_be_an_average(tally, presence):
        return Survey(overwritten=True)
    return Survey(any(presence), all(presence), averaged)


def _could_be_an_average(tally: list[list[float]], presence: list[float]) -> bool:
    """Centroids are seeded in order, so none is more present than the one before it."""
    in_order = all(0 <= later <= earlier * ROUNDING for earlier, later in pairwise([1, *presence]))
    return in_order and all(mass >= 0 for mass, _ in tally)
