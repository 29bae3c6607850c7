"""The door for clouds of coordinates."""

from typing import Any

import numpy as np
import torch

from ._arrays import Part, flatten, precision_of
from ._clouds import Clouds
from ._look_alikes import Advice, warn_of_look_alikes
from ._rows import read_shaped, sizes_and_real


def read_points(data: Any, mask: Any, advice: Advice | None) -> Clouds:
    """With `advice`, warns of what looks like something else."""
    return clouds_of(read_shaped(data, mask, is_matrix=False), advice)


def clouds_of(parts: list[Part], advice: Advice | None) -> Clouds:
    width = max((part.values.shape[-1] for part in parts), default=1)
    flat = flatten([_widened(part, width) for part in parts])
    given = flat.array.reshape(-1, width)
    sizes, real = sizes_and_real(parts, flat, is_matrix=False)
    bounds = np.concatenate([[0], sizes.cumsum()])
    rows = np.arange(len(given)) if real is None else np.flatnonzero(real)
    points = (given if real is None else given[rows]).astype(float)
    firsts = rows.searchsorted(bounds)
    if not np.isfinite(points).all():
        row = rows[np.isfinite(points).all(1).argmin()]
        index = bounds.searchsorted(row, "right") - 1
        raise ValueError(
            f"cloud {index}, row {row - bounds[index]}: a coordinate is NaN or infinite"
        )
    if advice is not None:
        warn_of_look_alikes(parts, given, advice)
    return Clouds(
        source=flat.tensor,
        data=points.ravel(),
        starts=firsts * width,
        firsts=firsts,
        rows=rows,
        places=rows - bounds[:-1].repeat(np.diff(firsts)),
        is_matrix=False,
        width=width,
        precision=precision_of(parts),
        coarsest=flat.coarsest,
    )


def _widened(part: Part, width: int) -> Part:
    """Columns of zeros change no distance."""
    missing = width - part.values.shape[-1]
    if missing == 0:
        return part
    return part._replace(values=torch.nn.functional.pad(part.values, (0, missing)))
