"""The axes that every picture is drawn on."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(5.5, 5.5), layout="constrained")[1]


def frame(ax: "Axes", points: np.ndarray) -> float:
    """Show the points in a square on the diagonal, and return its side."""
    low, high = (points.min(), points.max()) if len(points) else (0.0, 1.0)
    margin = 0.06 * (high - low) or 1.0
    limits = low - margin, high + margin
    ax.plot(limits, limits, color="black", linewidth=1)
    ax.set(xlim=limits, ylim=limits, xlabel="birth", ylabel="death", aspect="equal")
    return float(limits[1] - limits[0])
