"""What the two ways to an MMD cost on one CPU thread, from the counts of points alone."""

import numpy as np

SECONDS_PER_PAIR = 1.4e-9  # Of points, in a direct sum.
SECONDS_PER_POINT = 5e-7  # To sort it into tiles, and spread it there.
SECONDS_PER_LATTICE = 2e-4  # Whatever is on it.


def lattice_seconds(points: np.ndarray | int) -> np.ndarray:
    return np.asarray(SECONDS_PER_LATTICE + SECONDS_PER_POINT * points)


def lattice_suits_norm(points: int) -> bool:
    """Whether it is the quicker way to one measure's norm. If not, it suits no fewer points."""
    return bool(lattice_seconds(points) < SECONDS_PER_PAIR * points**2)


def lattice_suits_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each pair, whether it beats three inner products. Either side may be a batch of one."""
    direct = SECONDS_PER_PAIR * first * second
    for counts in (first, second):
        own = SECONDS_PER_PAIR * counts**2
        if len(counts) < len(direct):
            # All pairs share this side's norm, which is found once, in the quicker way.
            own = np.minimum(own, lattice_seconds(counts)) / len(direct)
        direct = direct + own
    return lattice_seconds(first + second) < direct
