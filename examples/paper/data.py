"""Diagrams that are slow to compute, kept on disk under their parameters."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import torch_epd as epd


def cached(folder: Path, name: str, make: Callable[[], epd.DiagramBatch]) -> epd.DiagramBatch:
    path = folder / f"{name}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(make(), path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return torch.load(path, weights_only=True)


def tori(cache: Path, n: int, points: int, random_shape: bool, seed: int) -> epd.DiagramBatch:
    """With `random_shape`, sizes and radii vary as in the paper's quantization experiment."""
    options = {"jitter": 0.1 if random_shape else 0.0, "poisson": random_shape}
    name = f"torus-{n}-{points}-{'varied' if random_shape else 'fixed'}-{seed}"
    return cached(
        cache, name, lambda: epd.datasets.torus_diagrams(n, points=points, seed=seed, **options)
    )


def orbits(
    cache: Path, per_class: int, points: int, dim: int, seed: int
) -> tuple[epd.DiagramBatch, Tensor]:
    """The classes take turns, so any leading slice is a balanced random split."""
    clouds, labels = epd.datasets.orbit_clouds(per_class, points=points, seed=seed)
    name = f"orbit-{per_class}-{points}-H{dim}-{seed}"
    return cached(cache, name, lambda: epd.cech_diagrams(clouds, dim)), labels
