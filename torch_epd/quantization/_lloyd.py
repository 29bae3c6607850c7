"""Lloyd's passes: every centroid jumps to its cell's p-centre, which never adds distortion."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import torch
from torch import Tensor

from .._core import track, use_kernels
from ..forms import Source
from ._cells import Members, Sites
from ._centres import p_centres
from ._centroids import cell_means, check_precision, placed_only
from ._farthest import farthest_first, longest_gap
from ._problem import Problem

Read = Callable[[], Iterable[Sites]]

HELD_POINTS = 1 << 19  # Past this, a stream is read again for each iteration of a p-centre.


def total_sums(read: Read, centroids: Tensor, problem: Problem) -> Tensor:
    """(G, k, 3) cell sums of G measures that come in chunks and on several ranks."""
    parts = (sites.sums(centroids) for sites in read())
    first = next(parts, None)
    nothing = (*centroids.shape[:2], 3)
    return problem.ranks.reduce(
        centroids.new_zeros(nothing) if first is None else reduce(torch.add, parts, first)
    )


def refine(
    read: Read, centroids: Tensor, problem: Problem, passes: int, label: str | None = None
) -> Tensor:
    """Up to `passes` passes on (G, k, 2) centroids; fewer if the cells stop changing."""
    # Plain torch may sum in float32, which rounds a mean by a share of its cell's size. So means
    # are compared as seen from the diagonal, not from the origin.
    exact, previous = use_kernels(centroids), None
    feet = None if exact else placed_only(centroids).mean(-1, keepdim=True)
    for _ in track(range(passes), label):
        sums = total_sums(read, centroids, problem)
        means = cell_means(centroids, sums)
        seen = means if feet is None else means - feet
        if previous is not None and torch.allclose(seen, previous, 1e-15 if exact else 2e-7, 0):
            break
        previous = seen
        if problem.p == 2 or not sums[..., 0].any():
            centroids = means
        else:
            centroids = p_centres(_members(read, centroids), means, problem.p, problem.ranks)
    return centroids


def finish(
    source: Source,
    centroids: Tensor,
    problem: Problem,
    passes: int,
    dtype: torch.dtype,
    may_reseed: bool,
) -> tuple[Tensor, Tensor] | None:
    """Refined (k, 2) centroids, as `dtype` holds them, and their exact masses.

    None if the source cannot be read again.
    """
    if not all(problem.ranks.integers(source.rereadable, source.device)):
        return None

    def stream() -> Iterator[Sites]:
        return (problem.sites(chunk.pooled(), len(centroids)) for chunk in source.chunks())

    read = list(stream()).copy if source.in_memory else stream
    refined = refine(read, centroids[None], problem, passes, source.label)
    if may_reseed and passes and problem.p == math.inf:
        # One point that the seeds missed sets the distortion, and no Lloyd pass reaches it.
        seeds = farthest_first(read, centroids, problem)
        rival = refine(read, seeds[None], problem, passes, source.label)
        check_precision(seeds, dtype)
        refined = min(refined, rival, key=lambda codebook: longest_gap(read, codebook[0], problem))
    rounded = refined.to(dtype).to(refined.dtype)
    masses = total_sums(read, rounded, problem)[0, :, 0]
    # A DataLoader over a generator looks rereadable, but comes back empty.
    count = sum(problem.ranks.integers(source.last_count, source.device))
    return (rounded[0], masses / count) if count else None


def _members(read: Read, centroids: Tensor) -> list[Members] | Callable[[], Iterator[Members]]:
    def reread() -> Iterator[Members]:
        return (sites.members(centroids) for sites in read())

    held: list[Members] = []
    count = 0
    for part in reread():
        if count > HELD_POINTS:
            return reread
        held.append(part)
        count += len(part.cells)
    return held or reread
