"""The module that holds a codebook."""

import math
import warnings
import weakref
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn

from .. import _checks, _runtime
from .._distributed import Ranks
from .._geometry import height
from .._random import check_seed
from .._runtime import has_values, widest_dtype, working_dtype
from ..batch import DiagramBatch, as_batch
from ..batch._diagram_batch import assemble
from ..batch._kinds import is_stream
from ..batch._packed import Packed
from ..batch._source import Source
from ..batch._support import faulty_diagrams, show_faults, warn_of_hard_gradient
from ..batch._values import as_floats
from . import _bridge, _cells, _lloyd
from ._distortion import distortion, streamed_distortion
from ._features import KERNELS, smooth_features
from ._online import OnlinePass
from ._problem import MOST_CENTROIDS, Problem
from ._seeding import INITS, seed_centroids


class Observer(Protocol):
    def _gather(self, diagrams: Packed, rejected: Tensor | None) -> None: ...


class EPDQuantizer(nn.Module):
    """k weighted points that stand for an expected persistence diagram, and the features they give.

    The codebook comes from `fit`, from a `CodebookOptimizer`, or with `learnable` from gradients.

    Args:
        k: The number of centroids.
        p: The exponent of the OT_p distortion to minimise, from 1 to inf.
        diagonal: Whether the diagonal has a cell. `False` is the paper's W_2 baseline.
        init: `"spread"` (greedy k-means++), `"persistence"` (the paper's k most persistent points
            of the first diagram), or (k, 2) centroids. The first two seed in `fit`, or on the
            first data seen in training mode.
        kernel: `"hard"` counts each cell's mass. `"softmin"` shares each point among the cells.
            `"gaussian"` and `"laplace"` sum a bump at each centroid.
        bandwidth: The width of the smooth kernels, relative to the centroids' spacing.
        learnable: Whether gradients train the codebook and the bandwidths.
        seed: For `"spread"`. By default, one is drawn from torch's generator.
        sync: Whether seeding, `fit` and the optimizer reduce across `torch.distributed` ranks.
        device: As for any module; by default that of an `init` tensor.
        dtype: As for any module; by default that of an `init` array.

    Attributes:
        codebook: The (k, 2) centroids.
        masses: The (k,) mass of the EPD in each cell.

    >>> import torch_epd as epd
    >>> diagrams = [[(0, 4), (5, 9), (2, 2.1)], [(0, 6)]]
    >>> quantizer = epd.EPDQuantizer(k=2, init="persistence").fit(diagrams)
    >>> quantizer.codebook.tolist(), quantizer.masses.tolist()
    ([[0.0, 5.0], [5.0, 9.0]], [1.0, 0.5])
    >>> quantizer(diagrams).tolist()
    [[1.0, 1.0], [1.0, 0.0]]
    """

    seeded: Tensor

    def __init__(
        self,
        k: int,
        p: float = 2.0,
        *,
        diagonal: bool = True,
        init: Any = "spread",
        kernel: str = "hard",
        bandwidth: float = 1.0,
        learnable: bool = False,
        seed: int | None = None,
        sync: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.k = _checks.integer("k", k, maximum=MOST_CENTROIDS)
        self.p = _checks.exponent("p", p)
        self.kernel = _checks.choice("kernel", kernel, KERNELS)
        self.bandwidth = _checks.positive("bandwidth", bandwidth)
        self.diagonal, self.sync, self.seed = bool(diagonal), bool(sync), check_seed(seed)
        self._init = _checked_init(init, self.k)
        if isinstance(self._init, Tensor) and hasattr(init, "dtype"):
            dtype = dtype or self._init.dtype
            if device is None and isinstance(init, Tensor):
                device = init.device
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating dtype, got {dtype}")

        # Frozen parameters, as DistributedDataParallel overwrites buffers at every forward.
        def parameter(*shape: int, trained: bool) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype), trained)

        self.codebook = parameter(self.k, 2, trained=bool(learnable))
        self.masses = parameter(self.k, trained=False)
        self.log_bandwidth_scale = parameter(self.k, trained=bool(learnable) and kernel != "hard")
        self.register_buffer("seeded", torch.empty(self.k, dtype=torch.bool, device=device))
        self.reset_parameters()
        self._connect()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the state of a new module.

        >>> import torch_epd as epd
        >>> quantizer = epd.EPDQuantizer(1).fit([(0, 4)])
        >>> quantizer.reset_parameters()
        >>> quantizer.seeded
        tensor([False])
        """
        self._store(self._start(), torch.zeros_like(self.masses))
        self.log_bandwidth_scale.zero_()
        # Host copies of `seeded.any()` and `seeded.all()`, which spare forward a device read.
        self._usable = self._complete = isinstance(self._init, Tensor)

    def forward(self, diagrams: Any, mask: Any = None) -> Tensor:
        """(B, k) features. In training mode, an attached optimizer also gathers the diagrams.

        >>> import torch_epd as epd
        >>> epd.EPDQuantizer(1, init=[(0, 4)])([[(0, 5), (1, 4)], []])
        tensor([[2.],
                [0.]])
        """
        batch = self._as_batch(diagrams, mask)
        centroids = self._centroids(batch if self.training else None)
        dtype = working_dtype(batch.points, batch.weights, centroids)
        if self.kernel == "hard":
            warn_of_hard_gradient(self, batch, '"softmin", "gaussian" or "laplace"')
            features = _cells.cell_masses(batch, centroids[None], self.diagonal).to(dtype)
        else:
            widths = self.bandwidth * self.log_bandwidth_scale.to(dtype).exp()
            features = smooth_features(
                batch, centroids.to(dtype), widths, self.kernel, self.diagonal
            )
        faulty = centroids.isnan().any()
        if not _runtime.on_host(batch.points, batch.weights):
            faulty = faulty | faulty_diagrams(batch)
        return show_faults(features, faulty)

    def assign(self, diagrams: Any, mask: Any = None) -> Tensor:
        """The (B, N) cell of each point; −1 for the diagonal cell, infinite bars and padding.

        >>> import torch_epd as epd
        >>> epd.EPDQuantizer(1, init=[(0, 4)]).assign([(0, 5), (3, 3.5)])
        tensor([[ 0, -1]])
        """
        return _cells.assign(self._as_batch(diagrams, mask), self._centroids()[None], self.diagonal)

    def distortion(self, diagrams: Any, p: float | None = None) -> Tensor:
        """R_{k,p} of the diagrams' empirical EPD, by default at the module's own p.

        It is differentiable, except in the diagrams of a stream, which is read in constant memory.

        >>> import torch_epd as epd
        >>> epd.EPDQuantizer(1, init=[(0, 4)]).distortion([[(0, 5)], [(0, 7)]], p=1)
        tensor(2.)
        """
        p = self.p if p is None else _checks.exponent("p", p)
        if is_stream(diagrams):
            chunks = Source(diagrams, self.codebook.device).chunks()
            return streamed_distortion(chunks, self._centroids(), p, self.diagonal)
        batch = self._as_batch(diagrams)
        return distortion(batch, self._centroids(), p, self.diagonal, len(batch))

    def measure(self) -> DiagramBatch:
        """Σ m_j δ_{c_j}, as a weighted batch of one that later updates leave alone.

        >>> import torch_epd as epd
        >>> epd.EPDQuantizer(1).fit([[(0, 4)], []]).measure().weights
        tensor([[0.5000]])
        """
        centroids = self._centroids().to(working_dtype(self.codebook))[None]
        masses = self.masses.detach().to(centroids.dtype, copy=True)[None]
        return assemble(_cells.placed_only(centroids), _cells.is_seeded(centroids), masses)

    @torch.no_grad()
    def fit(
        self,
        diagrams: Any,
        *,
        batch_size: int = 10,
        split: bool = False,
        refine: int = 20,
        progress: bool = True,
    ) -> Self:
        """Seed anew on the first batch, run Algorithm 1, and refine. An error changes nothing.

        Args:
            diagrams: Whatever `as_batch` takes, or a `DataLoader`, dataset or generator of that,
                with or without labels. A stream is read in constant memory.
            batch_size: Diagrams a step, on each rank, however a stream groups them.
            split: Take μ and μ' from the two halves of each batch, as Theorem 5 does.
            refine: The most Lloyd passes to make. A one-shot stream gets none, and its `masses`
                are averages over the moving cells; otherwise they are exact.
            progress: Show a bar if the work is long.

        >>> import torch
        >>> import torch_epd as epd
        >>> stream = (torch.tensor([[0.0, death]]) for death in (4, 6, 11))
        >>> epd.EPDQuantizer(1).fit(stream, batch_size=1).codebook.tolist()
        [[0.0, 7.0]]
        """
        batch_size = _checks.integer("batch_size", batch_size)
        refine = _checks.integer("refine", refine, minimum=0)
        problem = self._problem()
        if split and batch_size * problem.ranks.size < 2:
            raise ValueError("split needs two diagrams to a batch, got batch_size=1")
        source = Source(diagrams, self.codebook.device, "quantizing" if progress else None)
        online = OnlinePass(self._start(), problem, self._seed, batch_size, bool(split))
        estimate = online.run(source)
        _check_precision(estimate[0], self.codebook.dtype)
        exact = _lloyd.finish(source, estimate[0], problem, refine, self.codebook.dtype)
        self._store(*(exact or estimate))
        self._read_seeded()
        return self

    def extra_repr(self) -> str:
        options = f"k={self.k}, p={self.p:g}, kernel={self.kernel!r}"
        if self.kernel != "hard":
            options += f", bandwidth={self.bandwidth:g}"
        return options if self.diagonal else options + ", diagonal=False"

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {key: state[key] for key in state.keys() - {"_observers", "_watched", "_handle"}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._connect()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._read_seeded()

    def _connect(self) -> None:
        self._observers: weakref.WeakSet[Observer] = weakref.WeakSet()
        self._watched = False
        self._handle = _bridge.register(self._see)

    def _attach(self, observer: Observer) -> None:
        self._observers.add(observer)
        self._watched = True

    def _problem(self) -> Problem:
        return Problem(self.p, self.diagonal, Ranks.current(self.sync))

    def _as_batch(self, diagrams: Any, mask: Any = None) -> DiagramBatch:
        batch = as_batch(diagrams, mask)
        if batch.device != self.codebook.device:
            raise ValueError(
                f"the diagrams are on {batch.device} and the quantizer on {self.codebook.device}; "
                "move one with .to()"
            )
        return batch

    def _centroids(self, training_batch: DiagramBatch | None = None) -> Tensor:
        """A differentiable copy of the codebook, so that a step may come before backward."""
        if not torch.compiler.is_compiling():
            centroids = self._see(training_batch)
        elif torch.compiler.is_exporting():
            self._require_usable()
            centroids = self._snapshot()
        elif self._complete and (training_batch is None or not self._watched):
            centroids = self._snapshot()
        else:
            centroids = _bridge.call(self._handle, self.codebook.detach(), training_batch)
        if _runtime.needs_grad(self.codebook):
            return centroids + (self.codebook - self.codebook.detach())
        return centroids

    def _see(self, training_batch: DiagramBatch | None) -> Tensor:
        complete = self._is_complete()
        if training_batch is None:
            self._require_usable()
        elif self._observers or not complete:
            diagrams, rejected = Packed.sound(training_batch)
            self._seed_vacant(diagrams)
            for observer in self._observers:
                observer._gather(diagrams, rejected)
        return self._snapshot()

    def _snapshot(self) -> Tensor:
        return torch.where(self.seeded[:, None], self.codebook.detach(), math.inf)

    def _start(self) -> Tensor:
        device = self.codebook.device
        if isinstance(self._init, Tensor):
            return self._init.to(device, widest_dtype(device))
        return torch.full((self.k, 2), math.inf, device=device, dtype=widest_dtype(device))

    def _seed(self, centroids: Tensor, diagrams: Packed) -> Tensor:
        init = self._init if isinstance(self._init, str) else "spread"
        return seed_centroids(centroids, diagrams, self._problem(), init, self.seed)

    @torch.no_grad()
    def _seed_vacant(self, diagrams: Packed) -> None:
        """Seed what is not yet seeded. Until a step says better, its mass is these diagrams'."""
        if self._is_complete():
            return
        problem, device = self._problem(), self.codebook.device
        centroids = self._seed(self._snapshot().to(widest_dtype(device)), diagrams)
        _check_precision(centroids, self.codebook.dtype)
        sums = _lloyd.total_sums(lambda: [diagrams.pooled()], centroids[None], problem)
        count = max(1, sum(problem.ranks.integers(len(diagrams), device)))
        self._store(centroids, torch.where(self.seeded, self.masses, sums[0, :, 0] / count))
        self._read_seeded()

    def _store(self, centroids: Tensor, masses: Tensor) -> None:
        self.codebook.copy_(_cells.placed_only(centroids))
        self.masses.copy_(masses)
        self.seeded.copy_(_cells.is_seeded(centroids))

    def _is_complete(self) -> bool:
        if not self._complete:
            self._read_seeded()  # DistributedDataParallel may have brought another rank's state.
        return self._complete

    def _read_seeded(self) -> None:
        if has_values(self.seeded):
            flags = self.seeded.tolist()
            self._usable, self._complete = any(flags), all(flags)

    def _require_usable(self) -> None:
        if not self._usable:
            raise RuntimeError(
                "the codebook is not seeded: call fit(diagrams), run the module on diagrams in "
                "training mode, load a state_dict, or pass centroids as init"
            )


def _checked_init(init: Any, k: int) -> str | Tensor:
    if isinstance(init, str):
        return _checks.choice("init", init, INITS)
    centroids = as_floats(init, "init").detach().clone()
    if centroids.shape != (k, 2):
        raise ValueError(f"init must have shape ({k}, 2), got {tuple(centroids.shape)}")
    if has_values(centroids) and not centroids.isfinite().all():
        raise ValueError(f"init must be finite, got {centroids.tolist()!r:.80}")
    return centroids


def _check_precision(centroids: Tensor, dtype: torch.dtype) -> None:
    """The codebook keeps the module's dtype, which may be narrower than the data's."""
    exact = centroids[_cells.is_seeded(centroids)]
    errors = (exact.to(dtype) - exact).abs().sum(1)
    advice = "rescale the diagrams, or give the quantizer a wider dtype"
    if not errors.isfinite().all():
        raise ValueError(f"a centroid is too large for {dtype}; {advice}")
    if (errors > height(exact) / 2).any():
        warnings.warn(f"{dtype} rounds a centroid out of its own cell; {advice}", stacklevel=4)
