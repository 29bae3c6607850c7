"""The field that one weighted diagram makes under a Gaussian kernel, at the points of another."""

import numpy as np

from ..._core.compiling import decay, summing_kernel


@summing_kernel
def field(
    targets: np.ndarray, sources: np.ndarray, masses: np.ndarray, rate: float, result: np.ndarray
) -> None:
    """For (B, N, 2) targets, write (B, N, 3) sums of mass · exp(rate · distance²) and their slopes.

    A target on the diagonal is padding, and is passed over.
    """
    births, deaths, weights = (
        np.empty(masses.shape[1]),
        np.empty(masses.shape[1]),
        np.empty(masses.shape[1]),
    )
    for b in range(len(targets)):
        count = 0
        for j in range(masses.shape[1]):
            if masses[b, j] != 0:
                births[count], deaths[count], weights[count] = (
                    sources[b, j, 0],
                    sources[b, j, 1],
                    masses[b, j],
                )
                count += 1
        for i in range(targets.shape[1]):
            birth, death, value, d_birth, d_death = (
                targets[b, i, 0],
                targets[b, i, 1],
                0.0,
                0.0,
                0.0,
            )
            for j in range(count if birth != death else 0):
                dx, dy = birth - births[j], death - deaths[j]
                term = weights[j] * decay(rate * (dx * dx + dy * dy))
                value, d_birth, d_death = value + term, d_birth + term * dx, d_death + term * dy
            result[b, i, 0], result[b, i, 1], result[b, i, 2] = (
                value,
                2 * rate * d_birth,
                2 * rate * d_death,
            )
