"""What rounding does to lengths: ties become tiny bars, and an edge at the limit passes it."""

import sys

import numpy as np
import torch

from ._bars import CriticalSimplices
from ._inputs import Clouds, EdgeLists

SHORT = 1e-3  # Of its death. No longer bar is put down to rounding.
OWN_ROUNDING = 8 * np.finfo(float).eps  # What computing a size adds to the input's rounding.
OUTLIER = 4  # Times the median norm. A point farther out does not coarsen the whole cloud.


def without_rounding(
    bars: CriticalSimplices, clouds: Clouds | EdgeLists, spread: float
) -> CriticalSimplices:
    """Drop the bars of no length, and those that rounding the coordinates can make.

    By stability, such a bar is no longer than `spread` roundings of a point's norm.
    """
    lengths = bars.values[:, 1] - bars.values[:, 0]
    kept = lengths > 0
    if isinstance(clouds, EdgeLists) or clouds.is_matrix:
        return bars.where(kept)
    (short,) = (kept & (lengths < SHORT * bars.values[:, 1]) & (lengths < np.inf)).nonzero()
    if len(short) == 0:
        return bars.where(kept)
    owners = np.searchsorted(bars.counts.cumsum(), short, "right")
    largest = np.abs(clouds.data).max() * clouds.width**0.5
    ceiling = spread * (clouds.precision + OWN_ROUNDING) * largest
    for owner in np.unique(owners[lengths[short] <= ceiling]):
        own = short[slice(*np.searchsorted(owners, (owner, owner + 1)))]
        kept[own] = lengths[own] > spread * _rounding_of(clouds[owner], clouds.precision)
    returned = torch.from_numpy(bars.values[short]).to(clouds.source.dtype).numpy()
    kept[short] &= (returned[:, 0] < returned[:, 1]) | np.isinf(returned[:, 1])
    return bars.where(kept)


def _rounding_of(cloud: np.ndarray, precision: float) -> float:
    sizes = np.abs(cloud)
    # Whole numbers were given as such, if the dtype had room for fractions beside them.
    if sizes.max() * precision < 1 and (cloud == cloud.round()).all():
        precision = float(np.finfo(float).eps)
    norms = np.hypot.reduce(sizes, 1)
    return (precision + OWN_ROUNDING) * min(norms.max(), OUTLIER * np.median(norms))


def longest_within(limit: float, dtype: torch.dtype) -> float:
    """The longest finite length that, as it is returned, is no more than `limit` in the dtype."""
    if dtype == torch.float64 or limit >= torch.finfo(dtype).max:
        return min(limit, sys.float_info.max)
    rounded = torch.tensor(limit, dtype=dtype, device="cpu").item()
    single = np.float32(max(limit, rounded))
    if single == np.finfo(np.float32).max:
        return float(single)
    halfway = float(single) + float(np.spacing(single)) / 2
    return halfway if np.float32(halfway) == single else float(np.nextafter(halfway, 0))
