"""Make matrices symmetric, hollow and not negative in one pass, and note how far off they were."""

import numpy as np

from ...._core.compiling import lean_kernel

STRIPE = 8  # Rows that meet their columns together, as that many entries share a cache line.


@lean_kernel
def tidy_matrices(
    given: np.ndarray, firsts: np.ndarray, tolerance: float, tidy: np.ndarray, flaws: np.ndarray
) -> None:
    """Flat matrices lie end to end, and matrix b has `firsts[b + 1] − firsts[b]` rows.

    `flaws[b]` gets the largest negative entry or gap between mirrors, and the largest entry on the
    diagonal. A gap within the relative `tolerance` is none, and a NaN counts as inf.
    """
    start = 0
    for b in range(len(flaws)):
        n = firsts[b + 1] - firsts[b]
        worst = 0.0
        for top in range(0, n, STRIPE):
            bottom = top + STRIPE if top + STRIPE < n else n
            for j in range(bottom):
                for i in range(top if top > j else j + 1, bottom):
                    here = np.uint64(start + i * n + j)
                    there = np.uint64(start + j * n + i)
                    entry: float = np.float64(given[here])
                    mirror: float = np.float64(given[there])
                    lower = entry if entry < mirror else mirror
                    gap = abs(entry - mirror)
                    mean = entry / 2 + mirror / 2
                    if not (gap <= tolerance * lower and lower >= 0):
                        flaw = gap if gap > -lower else -lower
                        flaw = flaw if mean == mean else np.inf
                        worst = flaw if flaw > worst else worst
                        mean = mean if mean > 0 else 0.0
                    tidy[here] = tidy[there] = mean
        flaws[b, 0] = worst
        flaws[b, 1] = 0.0
        for i in range(n):
            entry = abs(np.float64(given[start + i * n + i]))
            if not entry <= flaws[b, 1]:
                flaws[b, 1] = entry if entry == entry else np.inf
            tidy[start + i * n + i] = 0.0
        start += n * n
