"""The module that bins diagrams, and keeps a running EPD."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._core import Ranks, StatefulModule, checks, has_values, widest_dtype, working_dtype
from ..batch import (
    DiagramBatch,
    as_floats,
    assemble,
    check_on_host,
    output_dtype,
    refuse_unsplit,
    show_faults,
    warn_of_hard_gradient,
    without_faults,
)
from ..forms import Source, as_batch
from . import _grid
from ._binning import KERNELS, Binning, histograms

_STATE = ("birth_edges", "death_edges", "total", "count", "rejected")


class EPDHistogram(StatefulModule):
    """The mass of diagrams in each bin of a grid, indexed [birth, death] as `numpy.histogram2d`.

    Mass outside the range is left out, as NumPy does. `forward` changes no state; `update`,
    `compute` and `reset` keep a running EPD in constant memory.

    Args:
        bins: The number of bins on both axes, or (H, W).
        range: ((low, high), (low, high)) for the two axes. Without it, call `fit` first.
        kernel: `"hard"` counts. `"linear"` splats each point over its four nearest bin centres.
            `"gaussian"` integrates a Gaussian over each bin, from points outside the range too.
        bandwidth: The Gaussian's standard deviation; by default the longer side of a bin.
        persistence_power: A point weighs |death − birth| to this power.
        axes: `"birth-death"`, or `"birth-persistence"` for persistence images.
        reduction: `"mean"` or `"sum"` over the batch gives (H, W); `"none"` gives (B, H, W).
        sync: Whether `fit` and `compute` reduce across `torch.distributed` ranks.
        device: As for any module. The state is float64 whatever the module is cast to.

    Attributes:
        birth_edges: The (H + 1,) edges of the first axis.
        death_edges: The (W + 1,) edges of the second, which `axes` may make persistence.

    >>> import torch_epd as epd
    >>> epd.EPDHistogram(2, ((0, 2), (0, 4)))([[(0.5, 1), (0.5, 3)], [(0, 4)]]).tolist()
    [[0.5, 1.0], [0.0, 0.0]]
    """

    total: Tensor
    count: Tensor

    def __init__(
        self,
        bins: int | tuple[int, int] = 50,
        range: Any = None,
        *,
        kernel: str = "hard",
        bandwidth: float | None = None,
        persistence_power: float = 0.0,
        axes: str = "birth-death",
        reduction: str = "mean",
        sync: bool = True,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self.bins = _grid.checked_bins(bins)
        self.kernel = checks.choice("kernel", kernel, KERNELS)
        self.bandwidth = None if bandwidth is None else checks.positive("bandwidth", bandwidth)
        if bandwidth is not None and kernel != "gaussian":
            raise ValueError(f'bandwidth is for kernel="gaussian", but the kernel is {kernel!r}')
        self.persistence_power = checks.non_negative("persistence_power", persistence_power)
        self.axes = checks.choice("axes", axes, ("birth-death", "birth-persistence"))
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self.sync = bool(sync)
        self.rejected = torch.zeros((), dtype=torch.long, device=device)
        self._set_range(range)

    def forward(self, diagrams: Any, mask: Any = None) -> Tensor:
        """The histogram of these diagrams, on their device.

        >>> import torch_epd as epd
        >>> epd.EPDHistogram(1, ((0, 2), (0, 2)), reduction="none")([[(0, 1)], []]).tolist()
        [[[1.0]], [[0.0]]]
        """
        refuse_unsplit(self, diagrams)
        batch, pooled = as_batch(diagrams, mask), self.reduction != "none"
        if self.kernel == "hard":
            warn_of_hard_gradient(self, batch, '"linear" or "gaussian"')
        if (
            not pooled
            and has_values(batch.points)
            and len(batch) * math.prod(self.bins) > _grid.MOST_OUTPUT
        ):
            raise ValueError(
                f"{len(batch):,} histograms of {self.bins} bins are too large to hold; use smaller "
                'batches, fewer bins or reduction="mean"'
            )
        result = histograms(batch, self._binning(batch.device), pooled)
        if pooled:
            result = result[0] / max(len(batch), 1) if self.reduction == "mean" else result[0]
        return result.to(output_dtype(batch))

    @torch.no_grad()
    def fit(self, diagrams: Any) -> Self:
        """Set the range to hold every point, or a Gaussian's four deviations, and `reset`.

        >>> import torch_epd as epd
        >>> epd.EPDHistogram(2).fit([(0, 1), (0, 2)]).birth_edges.tolist()
        [-0.5, 0.0, 0.5]
        """
        device, by_persistence = self.rejected.device, self.axes == "birth-persistence"
        chunks = Source(diagrams, device).chunks()
        box = _grid.bounding_box(chunks, by_persistence, device, Ranks.current(self.sync))
        if self.kernel == "gaussian":
            # By default the deviation is a bin's side, so the margins take up eight bins.
            bin_side = (np.diff(box)[:, 0] / np.maximum(np.subtract(self.bins, 8), 1)).max()
            box = box + 4 * (self.bandwidth or bin_side) * np.array([-1, 1])
        self._set_range(box)
        return self

    @torch.no_grad()
    def update(self, diagrams: Any, mask: Any = None) -> None:
        """Add diagrams to the running EPD.

        >>> import torch_epd as epd
        >>> histogram = epd.EPDHistogram(1, ((0, 2), (0, 2)))
        >>> histogram.update([(0, 1), (0, 2)])
        >>> histogram.update([(1, 2)])
        >>> histogram.compute()
        tensor([[1.5000]])
        """
        batch, rejected = without_faults(as_batch(diagrams, mask, device=self.rejected.device))
        self.total = self.total + histograms(batch, self._binning(batch.device), pooled=True)[0]
        self.count = self.count + len(batch)
        if rejected is not None:
            self.rejected = self.rejected + rejected
        self._dtype = output_dtype(batch)

    def compute(self) -> Tensor:
        """The (H, W) mean over all diagrams since `reset`, on all ranks; or their `"sum"`.

        It is zero before any, and NaN after one that could not be checked held a NaN.

        >>> import torch_epd as epd
        >>> histogram = epd.EPDHistogram(1, ((0, 2), (0, 2)))
        >>> histogram.update([[(0, 1)], []])
        >>> histogram.compute()
        tensor([[0.5000]])
        """
        self._require_range()
        ranks = Ranks.current(self.sync)
        count, rejected = ranks.reduce(
            torch.stack([self.count, self.rejected]).to(self.total.dtype)
        )
        total = ranks.reduce(self.total)
        if not ranks.alone:
            # Each rank keeps an equal share, so that a checkpoint from any one of them serves all.
            self.total, self.count = total / ranks.size, count / ranks.size
            self.rejected = rejected.long()
        result = total if self.reduction == "sum" else total / count.clamp(min=1)
        return show_faults(result, rejected > 0).to(self._result_dtype())

    def reset(self) -> None:
        """Forget the running EPD. The range stays.

        >>> import torch_epd as epd
        >>> histogram = epd.EPDHistogram(1, ((0, 2), (0, 2)))
        >>> histogram.update([(0, 1)])
        >>> histogram.reset()
        >>> histogram.compute()
        tensor([[0.]])
        """
        self.total = self.birth_edges.new_zeros(self.bins)
        self.count, self.rejected = self.total.new_zeros(()), torch.zeros_like(self.rejected)

    def measure(self, histogram: Any) -> DiagramBatch:
        """The bin centres of an (H, W) or (B, H, W) histogram with their masses, for `ot_distance`.

        Points are (birth, death) on either axes. A centre on the diagonal carries no mass there.

        >>> import torch
        >>> import torch_epd as epd
        >>> layer = epd.EPDHistogram(1, ((0, 2), (2, 4)))
        >>> measure = layer.measure(torch.tensor([[7.0]]))
        >>> measure.points.tolist(), measure.weights.tolist()
        ([[[1.0, 3.0]]], [[7.0]])
        """
        masses = as_floats(histogram, "histogram")
        if masses.ndim not in (2, 3) or masses.shape[-2:] != self.bins:
            raise ValueError(
                f"histogram must end in the shape {self.bins}, got {tuple(masses.shape)}"
            )
        binning = self._binning(masses.device)
        centres = ((edges[:-1] + edges[1:]) / 2 for edges in (binning.rows, binning.columns))
        births, others = torch.meshgrid(*centres, indexing="ij")
        points = torch.stack([births, births + others if binning.by_persistence else others], -1)
        masses = masses.reshape(-1, self.bins[0] * self.bins[1]).to(working_dtype(masses))
        points = points.flatten(0, 1).to(masses.dtype).expand(masses.shape[0], -1, -1)
        batch = assemble(points, torch.ones_like(masses, dtype=torch.bool), masses)
        check_on_host(batch)
        return batch

    def _unregistered_state(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in (*_STATE, "result")}

    def __getattr__(self, name: str) -> Any:
        if name == "result":  # In the state, an empty tensor whose dtype is that of `compute`.
            return self.total.new_empty(0, dtype=self._result_dtype())
        return super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"count": state["count"].to(state["total"].dtype)})

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={getattr(self, name)!r}" for name in ("bins", "kernel", "axes", "reduction")
        )

    def _set_range(self, bounds: Any) -> None:
        device = self.rejected.device
        edges = (
            [np.zeros(n + 1) for n in self.bins]
            if bounds is None
            else _grid.edges_of(bounds, self.bins)
        )
        self.birth_edges, self.death_edges = (
            torch.from_numpy(axis).to(device, widest_dtype(device)) for axis in edges
        )
        self._has_range, self._dtype = bounds is not None, torch.get_default_dtype()
        self.reset()

    def _result_dtype(self) -> torch.dtype:
        return self.total.dtype if self._dtype == torch.float64 else self._dtype

    def _require_range(self) -> None:
        if not self._has_range:
            raise RuntimeError(
                "the histogram has no range: pass one, call fit, or load a state_dict"
            )

    def _binning(self, device: torch.device) -> Binning:
        self._require_range()
        rows, columns = (
            edges.to(device, widest_dtype(device)) for edges in (self.birth_edges, self.death_edges)
        )
        by_persistence = self.axes == "birth-persistence"
        return Binning(
            rows, columns, self.kernel, self.bandwidth, self.persistence_power, by_persistence
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self.rejected).device
        for name in _STATE:
            state = getattr(self, name)
            dtype = widest_dtype(device) if state.is_floating_point() else state.dtype
            there = (
                torch.zeros_like(state, device=device, dtype=dtype)
                if state.is_meta
                else state.to(device, dtype)
            )
            setattr(self, name, there)
            self._has_range &= not state.is_meta or there.is_meta
        return super()._apply(fn, recurse)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = {prefix + name: value for name, value in self.state_dict().items()}
        missing_keys += [key for key in own if key not in state_dict]
        unexpected_keys += [key for key in state_dict if key.startswith(prefix) and key not in own]
        given = {key: state_dict[key] for key in own if key in state_dict}
        errors = [
            f"size mismatch for {key}: {tuple(value.shape)} does not fit {self.bins} bins"
            for key, value in given.items()
            if value.shape != own[key].shape
        ]
        error_msgs += errors
        for key, value in () if errors else given.items():
            if key == prefix + "result":
                self._dtype = value.dtype
            else:
                device = value.device if own[key].is_meta else own[key].device
                setattr(self, key.removeprefix(prefix), value.to(device, own[key].dtype, copy=True))
        if has_values(self.birth_edges):
            self._has_range = bool(self.birth_edges[0] < self.birth_edges[-1])
