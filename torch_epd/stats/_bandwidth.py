"""A bandwidth by cross-validation (Chazal and Divol, 2018)."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from .._core import checks, track
from ._pool import Pool, require_diagrams

MOST_RUNGS = 26  # Each is √2 below the last.
PATIENCE = 3  # Rungs in a row that do no better.


def select_bandwidth(
    diagrams: Any,
    *,
    persistence_power: float = 0.0,
    candidates: Iterable[float] | None = None,
    axes: str = "birth-death",
    progress: bool = True,
) -> float:
    """The bandwidth for `EPDHistogram(kernel="gaussian")` with the least integrated squared error.

    That error is estimated by leaving out each whole diagram in turn.

    Args:
        diagrams: Two or more, independent of one another. They may be weighted, or a stream.
        persistence_power: The histogram's.
        candidates: The bandwidths to compare. By default, it searches down from the points' spread.
        axes: The histogram's.
        progress: Show a bar if the work is long.

    >>> import torch_epd as epd
    >>> diagrams = epd.datasets.triangle_diagrams(200, seed=0)
    >>> epd.stats.select_bandwidth(diagrams, candidates=[0.003, 0.03, 0.3])
    0.03
    """
    by_persistence = (
        checks.choice("axes", axes, ("birth-death", "birth-persistence")) != "birth-death"
    )
    pool = Pool.of(
        diagrams, checks.non_negative("persistence_power", persistence_power), by_persistence
    )
    require_diagrams(n := pool.diagrams, 2, "diagrams")
    if len(pool.masses) == 0:
        raise ValueError(f"the {n} diagrams have no finite point off the diagonal")
    gram_sums, label = cache(pool.gram_sums), "bandwidths" if progress else None

    def error(bandwidth: float) -> float:
        """Up to a constant and a factor. Rounding the keys lets neighbouring rungs share a sum."""
        (squared, _), (total, trace) = (
            gram_sums(float(f"{h:.9g}")) for h in (bandwidth * 2**0.5, bandwidth)
        )
        return (squared / (2 * n * n) - 2 * (total - trace) / (n * (n - 1))) / bandwidth**2

    if candidates is None:
        return _search(error, pool.spread(), label)
    if not (given := [checks.positive("a candidate", float(x)) for x in candidates]):
        raise ValueError("candidates must hold at least one bandwidth")
    return min(track(given, label), key=error)


def _search(error: Callable[[float], float], spread: float, label: str | None) -> float:
    if spread == 0:
        raise ValueError("all the mass is at one point, so no bandwidth is best; pass candidates")
    errors: dict[float, float] = {}
    for rung in track(range(MOST_RUNGS), label):
        bandwidth = 2 * spread / 2 ** (rung / 2)
        errors[bandwidth] = error(bandwidth)
        best = min(errors, key=errors.__getitem__)
        if round(2 * math.log2(best / bandwidth)) >= PATIENCE:
            return min(best * 2**0.25, best, best / 2**0.25, key=error)
    warnings.warn(
        "the error keeps falling with the bandwidth, as it does when the diagrams share points or "
        "lie on a line, like those of degree 0; pass candidates no finer than the bins",
        stacklevel=3,
    )
    return best
