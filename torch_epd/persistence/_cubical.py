"""Sublevel persistence of images and volumes."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from .._core import checks
from ..batch import DiagramBatch
from ._pipeline import as_inputs, diagrams_of


def cubical_diagrams(images: Any, dim: int = 0, *, progress: bool = True) -> DiagramBatch:
    """Sublevel-set diagrams of images, whose pixels are GUDHI's top-dimensional cells.

    Each birth and death is the value of one pixel, and its gradient goes to that pixel.

    Args:
        images: One (H, W) image, a (B, H, W) or (B, D, H, W) array, or a list of images or
            volumes. Channels would count as depth, so move them into the batch axis.
        dim: The homology degree. Degree 0 includes the bar (minimum, inf).
        progress: Show a bar if the work is long.

    >>> import torch
    >>> import torch_epd as epd
    >>> epd.cubical_diagrams(torch.tensor([[0.0, 5.0, 2.0]])).unbind()
    [tensor([[2., 5.],
            [0., inf]])]
    """
    dim = checks.integer("dim", dim, minimum=0)
    tensors = as_inputs(images, "image")
    for index, image in enumerate(tensors):
        if image.ndim == 0 or image.numel() == 0:
            raise ValueError(f"image {index} has no pixels: its shape is {tuple(image.shape)}")
        if len(pixels := image.isnan().nonzero()):
            raise ValueError(f"image {index} holds a NaN at {tuple(pixels[0].tolist())}")
    find = partial(_critical_pixels, dim=dim)
    return diagrams_of(tensors, find, _values, "cubical diagrams" if progress else None)


def _critical_pixels(image: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    import gudhi

    # GUDHI numbers cells in Fortran order, which for the transpose is torch's order.
    cubes = gudhi.CubicalComplex(top_dimensional_cells=image.T)
    cubes.compute_persistence()
    finite, endless = (
        np.asarray(by_degree[dim] if dim < len(by_degree) else [], np.int64)
        for by_degree in cubes.cofaces_of_persistence_pairs()
    )
    births, deaths = finite.reshape(-1, 2).T
    return np.concatenate([births, endless]), deaths.copy()


def _values(image: Tensor, pixels: tuple[np.ndarray, np.ndarray]) -> tuple[Tensor, Tensor]:
    return image.flatten()[pixels[0]], image.flatten()[pixels[1]]
