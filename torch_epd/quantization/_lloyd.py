"""Lloyd's passes: every centroid jumps to its cell's p-centre, which never adds distortion."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from .._core import track
from ..batch import DiagramBatch
from ..forms import Source
from ._cells import Members, cell_means, cell_sums, members
from ._centres import p_centres
from ._problem import Problem

Read = Callable[[], Iterable[DiagramBatch]]

HELD_POINTS = 1 << 19  # Past this, a stream is read again for each iteration of a p-centre.


def total_sums(read: Read, centroids: Tensor, problem: Problem) -> Tensor:
    """(G, k, 3) `cell_sums` of G measures that come in chunks and on several ranks."""
    sums = centroids.new_zeros(*centroids.shape[:2], 3)
    for chunk in read():
        sums += cell_sums(chunk, centroids, problem.diagonal)
    return problem.ranks.reduce(sums)


def refine(
    read: Read, centroids: Tensor, problem: Problem, passes: int, label: str | None = None
) -> Tensor:
    """Up to `passes` passes on (G, k, 2) centroids; fewer if the cells stop changing."""
    previous = None
    for _ in track(range(passes), label):
        sums = total_sums(read, centroids, problem)
        means = cell_means(centroids, sums)
        if previous is not None and torch.allclose(means, previous, rtol=1e-15, atol=0):
            break
        previous = means
        if problem.p == 2 or not sums[..., 0].any():
            centroids = means
        else:
            inside = _members(read, centroids, problem.diagonal)
            centroids = p_centres(inside, means, problem.p, problem.ranks)
    return centroids


def finish(
    source: Source, centroids: Tensor, problem: Problem, passes: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor] | None:
    """Refined (k, 2) centroids, as `dtype` holds them, and their exact masses.

    None if the source cannot be read again.
    """

    def read() -> Iterator[DiagramBatch]:
        return (chunk.pooled() for chunk in source.chunks())

    if not all(problem.ranks.integers(source.rereadable, source.device)):
        return None
    refined = refine(read, centroids[None], problem, passes, source.label)
    rounded = refined.to(dtype).to(refined.dtype)
    masses = total_sums(read, rounded, problem)[0, :, 0]
    # A DataLoader over a generator looks rereadable, but comes back empty.
    count = sum(problem.ranks.integers(source.last_count, source.device))
    return (rounded[0], masses / count) if count else None


def _members(
    read: Read, centroids: Tensor, diagonal: bool
) -> list[Members] | Callable[[], Iterator[Members]]:
    def reread() -> Iterator[Members]:
        return (members(chunk, centroids, diagonal) for chunk in read())

    held: list[Members] = []
    count = 0
    for part in reread():
        if count > HELD_POINTS:
            return reread
        held.append(part)
        count += len(part.cells)
    return held or reread
