"""Tables, and the log-log fit of the convergence experiments."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join(map(row, [header, ["---"] * len(header), *rows]))


def row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def spread(values: Sequence[float] | np.ndarray, digits: int = 3) -> str:
    """The mean and the standard deviation."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values):.{digits}f}"


def slope(sizes: Sequence[int], errors: np.ndarray) -> float:
    """Of the mean of (sizes, runs) errors, in log-log scale."""
    return float(np.polyfit(np.log(sizes), np.log(errors.mean(1)), 1)[0])


def draw_convergence(ax: Axes, sizes: Sequence[int], errors: np.ndarray, label: str) -> None:
    means = errors.mean(1)
    deviations = errors.std(1)
    ax.loglog(sizes, means, "o-", markersize=4, label=f"{label}: slope {slope(sizes, errors):.2f}")
    ax.fill_between(sizes, np.maximum(means - deviations, means / 5), means + deviations, alpha=0.2)
    ax.set(xlabel="diagrams n", ylabel="$\\mathrm{OT}_p^p$")
    ax.legend()
