"""`as_batch`, the one door through which diagrams enter."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._core import checks, moved, on_host, uploaded, warn
from ..batch import (
    DiagramBatch,
    Packed,
    as_floats,
    as_mask,
    as_tensor,
    assemble,
    check_on_host,
    fault_error,
    map_tensors,
    plain_values,
    unify,
    warn_of_stand_ins,
    with_infinity,
)
from ._cap import cap_deaths, warn_of_wrong_side
from ._kinds import holds_only_batches, is_masked_pair
from ._parts import pick_part, refuse_parts
from ._readers import from_padded, tables_in
from ._tables import Columns, Table, parse_columns, pick_degree


def as_batch(
    data: Any,
    mask: Any = None,
    *,
    dim: int | None = None,
    columns: Columns = None,
    infinity: float | None = None,
    max_death: float | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> DiagramBatch:
    """Make a `DiagramBatch` of diagrams in any usual form, keeping their gradients.

    Args:
        data: A batch, a padded (B, N, 2) array, one (n, 2) diagram, a nested tensor, a pandas
            frame, the output of GUDHI, ripser.py, giotto-tda, torch-topological or Dionysus, or
            a list of any of these.
        mask: True at the real points of a padded array.
        dim: The homology degree to take, where the input carries degrees, as the tuple from
            `rips_diagrams(x, (0, 1))` does. Needed if they differ.
        columns: What the columns are, as in `"dim,birth,death"`, where that is not plain. The
            names are `birth`, `death`, `dim`, `weight`, and `_` for a column to skip.
        infinity: The number that stands for an infinite death in this input, such as Perseus's −1.
        max_death: Replaces infinite deaths, and those at −inf of a superlevel filtration. A bar
            born after it collapses onto the diagonal, with a warning if all of a diagram's do.
        dtype: The floating dtype of the result; by default that of the input.
        device: The device of the result; by default that of the input.

    Raises:
        ValueError: At a NaN, a negative weight, a wrong shape, or input with two readings.

    >>> import torch_epd as epd
    >>> persistence = [(1, (0.5, 2.0)), (0, (0.0, float("inf"))), (0, (0.0, 0.25))]
    >>> epd.as_batch(persistence, dim=0, max_death=3).points.tolist()
    [[[0.0, 3.0], [0.0, 0.25]]]
    """
    if dim is not None:
        dim = checks.integer("dim", dim, minimum=0)
    roles = parse_columns(columns)
    if mask is None and is_masked_pair(data):
        data, mask = data
    batch = as_padded(data, mask) if roles is None else None
    if batch is None:
        tables = tables_in(data, roles) if mask is None else _masked_tables(data, mask, roles)
        if dim is not None:
            _warn_of_unused_degree(data, tables)
        batch = pad(pick_degrees(tables, dim))
    is_new = not holds_only_batches(data)
    is_plain = is_new and batch.weights is None and plain_values(batch.points) is not None
    if not is_plain:
        check_on_host(batch)
    if infinity is not None:
        points = with_infinity(batch.points, checks.not_nan("infinity", infinity))
        batch = assemble(points, batch.mask, batch.weights)
    elif is_new and not is_plain:
        warn_of_stand_ins(batch.points, batch.mask)
    if max_death is not None:
        warn_of_wrong_side(batch, max_death)
    if dtype is not None or device is not None:
        batch = _cast(batch, dtype, device)
    return batch if max_death is None else cap_deaths(batch, max_death)


def as_independent_batch(data: Any) -> DiagramBatch:
    """`as_batch` for diagrams that will be resampled, which several degrees must not be."""
    if is_masked_pair(data) or as_padded(data, None) is not None:
        return as_batch(data)
    batch = as_batch(pad(_one_kind_in(data, independent=True)))
    if not holds_only_batches(data):
        warn_of_stand_ins(batch.points, batch.mask)
    return batch


def as_packed(data: Any, independent: bool = False) -> Packed:
    """Pack whatever `as_batch` takes, unchecked. Padded input is viewed, not copied."""
    if isinstance(data, Packed):
        return data
    batch = as_padded(*data) if is_masked_pair(data) else as_padded(data, None)
    packed = pack(_one_kind_in(data, independent)) if batch is None else Packed.of(batch)
    if not holds_only_batches(data):
        warn_of_stand_ins(packed.points, packed.mask)
    return packed


def as_padded(data: Any, mask: Any) -> DiagramBatch | None:
    """An unchecked view of `data` if it already is rows of (birth, death), else None."""
    if isinstance(data, DiagramBatch):
        if mask is None:
            return data
        return assemble(data.points, data.mask & as_mask(mask, data.points), data.weights)
    if isinstance(data, Tensor):
        plain = not data.is_nested
    else:
        plain = type(data) in (np.ndarray, np.memmap)
    if not plain or data.ndim not in (2, 3) or data.shape[-1] != 2:
        return None
    points, mask = _with_batch_axis(data, mask)
    return assemble(points, mask)


def pick_degrees(tables: Sequence[Table], dim: int | None) -> list[Table]:
    seen: set[int] = set()
    tables = pick_part(tables, dim)
    return [pick_degree(table, dim, seen, position) for position, table in enumerate(tables)]


def pack(tables: Sequence[Table]) -> Packed:
    return Packed.of_ragged([x.points for x in tables], [x.weights for x in tables])


def pad(tables: Sequence[Table]) -> DiagramBatch:
    if not tables:
        return assemble(torch.empty(0, 0, 2), torch.empty(0, 0, dtype=torch.bool))
    points, weights = unify([x.points for x in tables], [x.weights for x in tables])
    padded = pad_sequence(points, batch_first=True)
    lengths = uploaded(torch.tensor([part.shape[0] for part in points]), padded.device)
    mask = torch.arange(padded.shape[1], device=padded.device) < lengths[:, None]
    return assemble(padded, mask, pad_sequence(weights, batch_first=True) if weights else None)


def _one_kind_in(data: Any, independent: bool) -> list[Table]:
    tables = tables_in(data, None)
    if independent:
        refuse_parts(tables)
    return pick_degrees(tables, None)


def _with_batch_axis(data: Any, mask: Any) -> tuple[Tensor, Tensor]:
    if type(data) is np.ndarray and data.ndim == 2 and mask is None:
        data = data[None]  # Far quicker than on a tensor.
    values = as_floats(data, "points")
    if values.ndim == 2:
        values = values[None]
        if mask is not None:
            mask = as_tensor(mask, "mask")
            _warn_of_item_numbers(mask)
            mask = mask[None] if mask.ndim == 1 else mask
    if values.ndim != 3:
        raise ValueError(f"a mask goes with (B, N, 2) points, got shape {tuple(values.shape)}")
    return values, as_mask(mask, values)


def _warn_of_item_numbers(mask: Tensor) -> None:
    """PyTorch Geometric's `batch` of two items is also a mask that hides the first."""
    if mask.dtype not in (torch.int32, torch.int64) or mask.ndim != 1 or not on_host(mask):
        return
    if len(mask) > 1 and mask[0] == 0 and mask[-1] == 1 and (mask.diff() >= 0).all():
        warn(
            "mask hides the points where it is 0. If it numbers the diagrams, split the points "
            "into a list of those; otherwise pass a boolean mask"
        )


def _masked_tables(data: Any, mask: Any, roles: list[str] | None) -> list[Table]:
    values = as_floats(data, "points")
    padded, mask = _with_batch_axis(values, mask)
    if values.ndim == 2:
        return tables_in(values[mask[0]], roles)
    return from_padded(padded, mask, roles)


def _warn_of_unused_degree(data: Any, tables: Sequence[Table]) -> None:
    listed = isinstance(data, list) and len(tables) > 1
    if listed and tables[0].degrees is None and tables[0].part is None and len(tables[0].points):
        warn(
            f"dim is ignored: this list carries no degrees, and is read as {len(tables)} "
            "diagrams. If it holds one array for each degree, index it instead",
        )


def _cast(
    batch: DiagramBatch, dtype: torch.dtype | None, device: torch.device | str | None
) -> DiagramBatch:
    if dtype is None and device is not None:
        return map_tensors(batch, partial(moved, device=torch.device(device)))
    cast = batch.to(device=device, dtype=dtype)
    if torch.finfo(cast.dtype).max < torch.finfo(batch.dtype).max and on_host(batch.points):
        # An overflow would make an infinite bar, which every layer skips.
        lost = (batch.points.isfinite() & batch.points.to(cast.dtype).isinf()).any(-1) & batch.mask
        if len(slots := lost.nonzero()):
            diagram, row = slots[0].tolist()
            raise fault_error(diagram, row, f"the point is too large for {cast.dtype}")
    return cast
