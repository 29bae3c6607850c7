"""The critical pixels of a batch, a block of equal images to each thread."""

import math
from itertools import chain

import numpy as np

from ..._core import run_by_cost
from .._bars import CriticalEntries
from .._inputs import Run
from ._choice import check_size, critical_pixels, seconds_for


def sweep(
    levels: np.ndarray, runs: list[Run], degrees: list[int], as_cells: bool, label: str | None
) -> list[CriticalEntries]:
    """The sublevel bars of flat images, by degree."""
    counts = [run.items for run in runs]
    firsts = np.cumsum([0, *counts])

    def job(items: slice, stop: np.ndarray) -> list[dict[int, CriticalEntries]]:
        results = []
        first_run = firsts.searchsorted(items.start, "right") - 1
        for run in range(first_run, firsts.searchsorted(items.stop)):
            start, count, shape = runs[run]
            size = math.prod(shape)
            low = max(items.start - firsts[run], 0)
            high = min(items.stop - firsts[run], count)
            block = levels[start + low * size : start + high * size].reshape(-1, *shape)
            results.append(critical_pixels(block, start + low * size, degrees, as_cells, stop))
        return results

    seconds = np.repeat([seconds_for(run.shape, degrees) for run in runs], counts)
    results = list(chain(*run_by_cost(job, seconds, label)))
    return [CriticalEntries.join([result[degree] for result in results]) for degree in degrees]


def superlevel_pixels(images: np.ndarray, degrees: list[int]) -> list[CriticalEntries]:
    """The same downwards, for an array with a batch axis whose values are known to be numbers."""
    check_size(images.shape[1:], degrees)
    runs = [Run(0, len(images), images.shape[1:])]
    return sweep(-images.ravel(), runs, degrees, as_cells=True, label=None)
