"""Give a place to the centroids that have none yet."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core import (
    Ranks,
    generator,
    largest,
    resolve_seed,
    run_slices,
    spans,
    squared_distances,
    squared_height,
    to_numpy,
    use_kernels,
    widest_dtype,
)
from ..batch import Packed, is_live
from ._centroids import is_seeded
from ._problem import Problem

INITS = ("spread", "persistence")


def seed_centroids(
    centroids: Tensor, diagrams: Packed, problem: Problem, init: str, seed: int | None
) -> Tensor:
    """Fill the unseeded rows of (k, 2) centroids with distinct points, while there are any.

    The ranks pool their diagrams, and all reach the same result.
    """
    points, masses, owners = _pool(diagrams, problem.ranks)
    if len(points) == 0:
        return centroids
    seeded = is_seeded(centroids)
    placed, vacant = centroids[seeded], (~seeded).nonzero()[:, 0]
    if init == "persistence":
        found = _most_persistent(points, owners, placed, len(vacant))
    else:
        if seed is None:
            # Only the first seeding draws from torch, so a resumed run repeats the later ones.
            drawn = 0 if len(placed) else resolve_seed(None)
            seed = problem.ranks.integers(drawn, points.device)[0]
        # Sorted, so that it does not matter how the points were dealt to diagrams and ranks.
        order = _argsort(points[:, 1] + (math.sqrt(5) - 1) / 2 * points[:, 0])
        points, masses = (_rows(x, order, x.dtype)[None] for x in (points, masses))
        found = spread(points, masses, placed, len(vacant), problem, seed)[0]
    return centroids.index_copy(0, vacant[: len(found)], found)


def spread(
    points: Tensor, masses: Tensor, placed: Tensor, count: int, problem: Problem, seed: int | None
) -> Tensor:
    """(G, count, 2) seeds from each of G measures, at infinity once its points run out.

    Greedy k-means++: of a few points drawn with weight mass · distance^p, the one that lowers
    the distortion most is placed. At p = inf, the farthest point is.
    """
    if points.shape[1] == 0:
        return points.new_full((len(points), count, 2), math.inf)
    nearest = _initial_squared_distances(points, masses, placed, problem.diagonal)
    if not nearest.isfinite().all():
        raise ValueError(
            "a squared distance overflows; write inf for an infinite death, or rescale"
        )
    # A small codebook gets more draws: they are cheap there, and one poor choice costs much.
    trials = max(2 + int(math.log(count)), min(16, 96 // count))
    draws = generator(seed).random((count, trials))
    if use_kernels(points):
        from ._kernels import seeds as kernels

        tables = np.stack([x.numpy() for x in (*points.unbind(-1), masses, nearest)], 1)
        indices = np.full((len(points), count), -1, np.int64)
        work = 8 * masses.numel() * draws.size
        run_slices(
            lambda s: kernels.spread(tables[s], draws, problem.p, indices[s]), len(points), work
        )
        chosen = torch.from_numpy(indices)
    else:
        uniforms = torch.from_numpy(1 - draws).to(points.device, widest_dtype(points.device))
        groups = spans(len(points), points.shape[1] * draws.shape[1], points.device)
        chosen = torch.cat(
            [_choose(points[s], masses[s], nearest[s], uniforms, problem.p) for s in groups]
        )
    return torch.where(chosen[..., None] >= 0, _take(points, chosen.clamp(min=0)), math.inf)


def _choose(points: Tensor, masses: Tensor, nearest: Tensor, draws: Tensor, p: float) -> Tensor:
    """(G, count) indices, or −1. `draws` are in (0, 1], and in the dtype of the running sums."""
    coordinates, chosen, totals = points.mT[:, :, None], [], []
    # Of gains that tie within rounding the first wins, as on the compiled path.
    tie = max(1e-9, 4 * torch.finfo(points.dtype).eps)
    handicaps = 1 - tie * torch.arange(draws.shape[1], device=points.device, dtype=points.dtype)
    for row in draws:
        unit, candidates = (None, None) if p == 2 else nearest.max(1, keepdim=True)
        costs = nearest if unit is None else (nearest / unit).nan_to_num() ** (p / 2)
        if candidates is None or p < math.inf:
            cumulative = (masses * costs).cumsum(1, dtype=draws.dtype)
            candidates = torch.searchsorted(cumulative, row * cumulative[:, -1:])
        totals.append(cumulative[:, -1:] if unit is None else unit)
        dx, dy = (coordinates - _take(points, candidates).mT[..., None]).unbind(1)
        closer = torch.minimum(torch.addcmul(dx * dx, dy, dy), nearest[:, None])
        if p < math.inf:
            offers = closer if unit is None else (closer / unit[..., None]).nan_to_num() ** (p / 2)
            gains = ((costs[:, None] - offers) * masses[:, None]).sum(-1)
            best = (gains * handicaps).argmax(1, keepdim=True)
            candidates = candidates.gather(1, best)
            closer = closer.gather(1, best[..., None].expand(-1, -1, closer.shape[2]))
        chosen.append(candidates)
        nearest = closer[:, 0]
    return torch.where(torch.cat(totals, 1) > 0, torch.cat(chosen, 1), -1)


def _initial_squared_distances(
    points: Tensor, masses: Tensor, placed: Tensor, diagonal: bool
) -> Tensor:
    if diagonal:
        nearest = squared_height(points)
    elif len(placed):
        nearest = torch.full_like(masses, math.inf)
    else:
        # With no centre yet, all points are equally far: farther than from one another.
        anchors = _take(points, masses.argmax(1, keepdim=True))
        reach = squared_distances(points, anchors)[..., 0] + squared_height(anchors)
        nearest = 4 * largest(reach * (masses > 0))[:, None].expand_as(masses)
    for centroid in placed:
        nearest = torch.minimum(nearest, squared_distances(points, centroid[None])[..., 0])
    return torch.where(masses > 0, nearest, 0)


def _most_persistent(points: Tensor, owners: Tensor, placed: Tensor, count: int) -> Tensor:
    """The first diagram's most persistent points, and then the next one's if those are too few."""
    order = squared_height(points).argsort(descending=True, stable=True)
    ranked = points[order[owners[order].argsort(stable=True)]]
    found = dict.fromkeys(map(tuple, placed.tolist()))
    known = len(found)
    for block in ranked.split(4 * count):
        found |= dict.fromkeys(map(tuple, block.tolist()))
        if len(found) >= known + count:
            break
    return points.new_tensor(list(found)[known : known + count]).reshape(-1, 2)


def _pool(diagrams: Packed, ranks: Ranks) -> tuple[Tensor, Tensor, Tensor]:
    """All ranks' points that have mass, their masses, and the numbers of their diagrams."""
    device, live = diagrams.points.device, is_live(diagrams.pooled())[0]
    masses = live if diagrams.weights is None else torch.where(live, diagrams.weights, 0)
    first = sum(ranks.integers(len(diagrams), device)[: ranks.rank])
    owners = np.repeat(first + np.arange(len(diagrams)), np.diff(diagrams.offsets))
    slots, wide = masses.nonzero()[:, 0], widest_dtype(device)
    points, masses = (ranks.concatenate(_rows(x, slots, wide)) for x in (diagrams.points, masses))
    return points, masses, ranks.concatenate(torch.from_numpy(owners).to(device).take(slots))


def _argsort(keys: Tensor) -> Tensor:
    if not use_kernels(keys):
        return keys.argsort(stable=True)
    from .._core.compiling import sort_by

    order = np.arange(len(keys), dtype=np.uint32)
    sort_by(keys.numpy(), order)
    return torch.from_numpy(order.astype(np.int64))


def _rows(tensor: Tensor, indices: Tensor, dtype: torch.dtype) -> Tensor:
    # Torch would wake its threads, which then spin on the cores that the kernels need next.
    if use_kernels(tensor) and tensor.dtype != torch.bfloat16:
        return torch.from_numpy(to_numpy(tensor).take(indices.numpy(), 0).astype(float, copy=False))
    return tensor.index_select(0, indices).to(dtype)


def _take(points: Tensor, indices: Tensor) -> Tensor:
    return points.gather(1, indices[..., None].expand(-1, -1, 2))
